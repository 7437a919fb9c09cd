#pragma once

#include "daemon/service/config_watch.hpp"

namespace mcpcanary {

/// Runs the daemon until SIGTERM or SIGINT. Fails only if it cannot start.
Result<void> run_service(LoadedConfig config, bool reload_on_change);

/// Keeps any other daemon off this database, until the descriptor closes.
Result<FileDescriptor> lock_database(const Path& database);
/// Whether a daemon holds the lock on this database.
bool daemon_is_running(const Path& database);
/// Keeps a SIGHUP, which would end the process, waiting until `run_service` can act on it.
void defer_reloads();

}  // namespace mcpcanary
