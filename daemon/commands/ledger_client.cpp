#include "daemon/commands/ledger_client.hpp"

#include <SQLiteCpp/Transaction.h>

#include <thread>

#include "base/text.hpp"
#include "daemon/service/service.hpp"

namespace mcpcanary::commands {

KeyHistories LedgerClient::read() const {
  // One transaction, so that an issuer's status and its keys are of the same moment.
  const SQLite::Transaction reading(database_);
  KeyHistories issuers = storage::load_issuers(database_);
  std::erase_if(issuers, [&](const auto& issuer) { return !issuer_.empty() && issuer.first != issuer_; });
  const bool stopped = !daemon_running();
  for (auto& issuer : issuers) issuer.second.status.daemon_stopped = stopped;
  return issuers;
}

bool LedgerClient::daemon_running() const { return daemon_is_running(settings_.database); }

void LedgerClient::ask_for_samples(const std::string& kid) const {
  const KeyHistories issuers = read();
  for (const KeyMatch& match : find_keys(issuers, kid))
    storage::add_request(database_, ControlRequest::sample, match.issuer, wall_now());
}

Result<void> LedgerClient::refresh(ControlRequest wanted, const std::string& kid) const {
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
  Duration allowed = settings_.defaults.timeout + 5s;
  for (const std::string& name : waiting) {
    storage::add_request(database_, wanted, name, asked_at);
    allowed += 20ms * before.at(name).status.tokens;
  }

  for (const Instant deadline = steady_now() + allowed; steady_now() < deadline;) {
    std::this_thread::sleep_for(50ms);
    for (const auto& [name, issuer] : read()) {
      if (has_served(issuer.status, wanted, asked_at)) waiting.erase(name);
    }
    if (waiting.empty()) return {};
  }
  return fail("the daemon got no fresh {} from {} in time",
              wanted == ControlRequest::survey ? "JWKS" : "JWKS and token", join_some(waiting));
}

}  // namespace mcpcanary::commands
