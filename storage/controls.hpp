#pragma once

#include "config/settings.hpp"
#include "diagnosis/incident.hpp"
#include "diagnosis/keys/key_history.hpp"
#include "storage/database.hpp"

// Commands and the API steer the daemon by writing to its database, which it watches.
namespace mcpcanary {

struct Silence {
  std::int64_t id = 0;
  Matcher matcher;
  Time starts_at{};
  Time ends_at{};
  std::string comment;
  std::string by = {};
  /// Chosen by a client that may send its request again.
  std::string request_id = {};
};

/// " by ana: moving the database", with whichever of the two is given.
std::string attribution(const std::string& by, const std::string& comment);

// clang-format off
BOOST_DEFINE_ENUM_CLASS(ControlRequest,
    // Of an issuer: poll and mint now, fetch the JWKS several times, or mint often for a while.
    refresh, survey, sample,
    // Of a compromised key's thumbprint: every server's cache has been flushed.
    flushed)
// clang-format on

/// Whether an issuer's status shows the result of a `refresh` or a `survey` that was asked for at that time.
inline bool has_served(const IssuerStatus& status, ControlRequest request, Time asked_at) {
  return request == ControlRequest::survey ? status.surveyed_at >= asked_at
                                           : std::min(status.polled_at, status.signer_known_at) >= asked_at;
}

struct Acknowledgement {
  Time at{};
  /// The incident's `alarms` when it was given.
  int alarms = 0;
};

struct Controls {
  std::vector<Silence> silences;
  /// For open incidents, by id.
  std::map<std::int64_t, Acknowledgement> acknowledged;
  /// By thumbprint.
  std::map<std::string, Time> compromised;
  /// When each was last made, by what it names.
  std::map<ControlRequest, std::map<std::string, Time>> requests;
};

}  // namespace mcpcanary

namespace mcpcanary::storage {

Controls load_controls(Database& database, Time now);
/// Adds the silences, marks and requests that the database lacks.
void restore_controls(Database& database, const Controls& controls);

/// One with an id takes the place of the silence that has it.
std::int64_t add_silence(Database& database, const Silence& silence);
bool remove_silence(Database& database, std::int64_t id);
/// Those that have not ended.
std::vector<Silence> load_silences(Database& database, Time now);

/// An empty time lifts the mark.
void mark_compromised(Database& database, const std::string& thumbprint, std::optional<Time> at);
std::map<std::string, Time> load_compromised_keys(Database& database);

void add_request(Database& database, ControlRequest request, const std::string& name, Time now);

/// Records what an operator did about an issuer's keys.
void add_key_action(Database& database, const std::string& issuer, const std::string& message, Time now);
/// The last `most` in that span, oldest first.
Timeline load_key_actions(Database& database, const std::string& issuer, Time from, Time to, int most);

}  // namespace mcpcanary::storage
