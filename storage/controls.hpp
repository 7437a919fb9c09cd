#pragma once

#include "config/settings.hpp"
#include "storage/database.hpp"

// The HTTP port is read-only, so commands steer the daemon by writing to its database, which it watches.
namespace mcpcanary {

struct Silence {
  std::int64_t id = 0;
  Matcher matcher;
  Time starts_at{};
  Time ends_at{};
  std::string comment;
};

struct Controls {
  std::vector<Silence> silences;
  /// For open incidents, by id.
  std::map<std::int64_t, Time> acknowledged;
  /// By thumbprint.
  std::map<std::string, Time> compromised;
  /// When each issuer's tokens were last asked to be renewed.
  std::map<std::string, Time> refresh_requests;
};

}  // namespace mcpcanary

namespace mcpcanary::storage {

Controls load_controls(Database& database, Time now);

std::int64_t add_silence(Database& database, const Silence& silence);
bool remove_silence(Database& database, std::int64_t id);
/// Those that have not ended.
std::vector<Silence> load_silences(Database& database, Time now);

/// An empty time lifts the mark.
void mark_compromised(Database& database, const std::string& thumbprint, std::optional<Time> at);
std::map<std::string, Time> load_compromised_keys(Database& database);

void request_refresh(Database& database, const std::string& issuer, Time now);

}  // namespace mcpcanary::storage
