#include "daemon/commands/ledger_client.hpp"

#include <SQLiteCpp/Transaction.h>

#include <thread>

#include "base/text.hpp"
#include "daemon/service/service.hpp"
#include "storage/controls.hpp"

namespace mcpcanary::commands {

KeyHistories LedgerClient::read() const {
  // One transaction, so that an issuer's status and its keys are of the same moment.
  const SQLite::Transaction reading(database_);
  KeyHistories issuers = storage::load_issuers(database_);
  std::erase_if(issuers, [&](const auto& issuer) { return !issuer_.empty() && issuer.first != issuer_; });
  return issuers;
}

bool LedgerClient::daemon_running() const { return daemon_is_running(settings_.database); }

Result<void> LedgerClient::refresh(Wanted wanted, const std::string& kid) const {
  if (!daemon_running()) return fail("the daemon is not running, so the ledger is stale");
  const KeyHistories before = read();
  const Time asked_at = wall_now();
  std::set<std::string> waiting;
  for (const KeyMatch& match : find_keys(before, kid)) waiting.insert(match.issuer);
  const bool key_known = !waiting.empty();
  for (const auto& [name, issuer] : before) {
    if (!key_known && issuer.status.watched && !is_stale(issuer.status, asked_at)) waiting.insert(name);
  }
  if (waiting.empty()) return fail("the daemon has not read a JWKS lately");
  for (const std::string& name : waiting) storage::request_refresh(database_, name, asked_at);

  for (const Instant deadline = steady_now() + settings_.defaults.timeout + 5s; steady_now() < deadline;) {
    std::this_thread::sleep_for(50ms);
    for (const auto& [name, issuer] : read()) {
      if (issuer.status.polled_at >= asked_at && (wanted == Wanted::keys || issuer.status.signer_known_at >= asked_at))
        waiting.erase(name);
    }
    if (waiting.empty()) return {};
  }
  return fail("the daemon got no fresh {} from {} in time", wanted == Wanted::keys ? "JWKS" : "JWKS and token",
              join_some(waiting));
}

}  // namespace mcpcanary::commands
