#pragma once

#include "config/settings.hpp"
#include "daemon/guard/gates.hpp"

namespace mcpcanary::commands {

/// A command's line to the daemon's key ledgers, through the database.
class LedgerLink {
 public:
  /// An empty `issuer` means all of them.
  LedgerLink(const Settings& settings, storage::Database& database, const std::string& issuer)
      : settings_(settings), database_(database), issuer_(without_trailing_slash(issuer)) {}

  Issuers read() const;
  bool daemon_running() const;

  enum class News { keys, keys_and_signer };
  /// Has the daemon poll and mint now, and waits until the ledgers show it. Issuers that it no longer watches are
  /// left out. With `kid`, so are those that lack that key, unless all do.
  Result<void> refresh(News wanted, const std::string& kid = "") const;

 private:
  const Settings& settings_;
  storage::Database& database_;
  std::string issuer_;
};

}  // namespace mcpcanary::commands
