#pragma once

#include "config/settings.hpp"
#include "diagnosis/keys/gates.hpp"
#include "storage/controls.hpp"
#include "storage/keys.hpp"

namespace mcpcanary::commands {

/// Reads the daemon's key ledgers for a command, and asks it to refresh them, both through the database.
class LedgerClient {
 public:
  /// An empty `issuer` means all of them.
  LedgerClient(const Settings& settings, storage::Database& database, const std::string& issuer)
      : settings_(settings), database_(database), issuer_(without_trailing_slash(issuer)) {}

  KeyHistories read() const;
  bool daemon_running() const;

  /// Has the daemon `refresh` or `survey` now, and waits until the ledgers show it. Ledgers that it no longer watches
  /// are left out. With `kid`, so are those that lack that key, unless all do.
  Result<void> refresh(ControlRequest wanted, const std::string& kid = "") const;
  /// Has the daemon mint often for a while, for the ledgers that have this key.
  void ask_for_samples(const std::string& kid) const;

 private:
  const Settings& settings_;
  storage::Database& database_;
  std::string issuer_;
};

}  // namespace mcpcanary::commands
