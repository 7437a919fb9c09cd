#pragma once

#include "daemon/engine/status.hpp"
#include "daemon/public/public_status.hpp"
#include "storage/history.hpp"

// What customers are told, out of all that the daemon knows.
namespace mcpcanary::customers {

/// The part of the database that concerns the public targets.
struct Past {
  /// Each target's days, by its name.
  std::map<std::string, std::vector<Rollup>> days;
  /// Newest first.
  std::vector<Incident> incidents;
};

/// Throws if the database cannot be read.
Past read_past(storage::Database& database, const Settings& settings, Time now);
/// The settings must have a public page. No I/O.
PublicStatus public_status(const Snapshot& snapshot, const Past& past);

}  // namespace mcpcanary::customers
