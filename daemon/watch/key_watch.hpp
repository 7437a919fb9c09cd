#pragma once

#include "daemon/watch/services.hpp"
#include "probes/diagnosis/streak.hpp"
#include "probes/oauth/issuer_client.hpp"
#include "storage/keys.hpp"

namespace mcpcanary {

/// Polls one JWKS and keeps its ledger.
class KeyWatch {
 public:
  KeyWatch(Services services, std::string issuer, StoredIssuer stored);

  void configure(std::shared_ptr<oauth::IssuerClient> client, Duration interval, std::optional<Duration> grace);
  Task<> poll_on_schedule();
  /// Returns once a poll that began after `since` has ended. Concurrent callers share it.
  Task<> refresh_since(Instant since);

  /// Finds the key that signed a token, if that is still unknown, and enters the token in the ledger.
  void enter(oauth::Token& token, const std::vector<std::string>& algorithms);
  Standing standing(const oauth::Token& token, const std::vector<std::string>& algorithms, Time now) const;
  /// Whether the target has accepted a token of this key before.
  bool accepted(const std::string& key_id, const std::string& target) const;
  void note_acceptance(const std::string& key_id, const std::string& target);
  /// Stores the ledger with its status, which says how far it can be trusted.
  void save(IssuerStatus status);

  StoredIssuer stored() const { return {{}, ledger_, accepted_by_}; }
  Ledger& ledger() { return ledger_; }
  const Ledger& ledger() const { return ledger_; }
  /// Empty when there is no JWKS to watch.
  std::optional<Streak>& health() { return health_; }
  bool failing() const { return health_ && health_->failing(); }
  /// The latest changes of keys, oldest first.
  const Timeline& recent_changes() const { return recent_changes_; }
  std::uint64_t set_changes() const { return set_changes_; }
  std::uint64_t fetches() const { return fetches_; }
  Duration interval() const { return interval_; }

  /// Called after each poll, with whether the set of keys changed.
  std::function<void(bool)> on_poll = [](bool /*changed*/) {};
  std::function<void(const TimelineEntry&)> on_key_event = [](const TimelineEntry& /*event*/) {};

 private:
  Task<> poll(bool scheduled);
  Task<oauth::Outcome<std::vector<jose::KeySet>>> fetch_until_sure(bool conditional);
  void announce(const Timeline& changes);

  Services services_;
  std::string issuer_;
  std::shared_ptr<oauth::IssuerClient> client_;
  Duration interval_ = 10s;
  Ledger ledger_;
  Acceptances accepted_by_;
  std::optional<Streak> health_ = Streak();
  Timeline recent_changes_;
  Semaphore polling_;
  Instant poll_began_;
  Instant next_unscheduled_;
  std::optional<Time> polled_at_;
  std::uint64_t set_changes_ = 0;
  std::uint64_t fetches_ = 0;
};

}  // namespace mcpcanary
