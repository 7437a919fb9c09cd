#pragma once

#include "daemon/watch/key_watch.hpp"
#include "probes/oauth/mint_policy.hpp"
#include "probes/oauth/refresh.hpp"

namespace mcpcanary {

/// A run of failed mints, and when the next may be tried.
struct MintTrouble {
  Streak streak;
  Instant retry_at;
  /// From Retry-After. Unlike the backoff, nothing lifts it.
  Instant throttled_until;
};

/// Obtains one credential's tokens, within its budget and with backoff.
class TokenSource {
 public:
  TokenSource(Services services, oauth::MintBudget budget);
  void configure(std::shared_ptr<const CredentialSettings> settings, const Settings& global, std::size_t slots);

  /// Gives nothing on failure, or while backing off or out of budget. A refusal of this one resource goes into
  /// `of_resource`.
  Task<std::optional<oauth::Token>> mint(std::string resource, bool renewal, MintTrouble& of_resource);
  /// Reads a bearer token or API key afresh.
  std::optional<Secret> read_static();
  /// Asks the token endpoint without credentials if `check_token_endpoint` or a failing JWKS calls for it.
  Task<> check_endpoint(bool jwks_failing);

  /// Starts as though the last mint had failed, for an incident that is open from before a restart.
  void assume_failing(bool rejected);
  /// Lets the next mint go ahead, since there is a sign that the issuer is back.
  void lift_backoff() { unavailable_.retry_at = Instant(); }
  /// Stops failures from adding up while the monitor itself is cut off.
  void discount_failures();

  const CredentialSettings& settings() const { return *settings_; }
  std::shared_ptr<oauth::IssuerClient> client() const { return client_; }
  Instant retry_at() const {
    return std::max({unavailable_.retry_at, unavailable_.throttled_until, rejected_.retry_at});
  }
  Streak availability() const;
  const Streak& rejections() const { return rejected_.streak; }
  int daily_limit() const { return settings_->max_mints_per_day.value_or(oauth::default_daily_limit(daily_need())); }
  /// Whether the budget has held back a renewal since the last mint.
  bool denied_a_renewal() const { return denied_; }
  Duration renewal_interval() const { return oauth::renewal_interval(lifetime_, settings_->mint_interval); }
  void note_lifetime(Duration lifetime) { lifetime_ = lifetime; }
  const oauth::MintBudget& budget() const { return budget_; }
  bool minting() const { return in_flight_.taken() > 0; }
  std::uint64_t mints() const { return mints_; }
  std::uint64_t mint_failures() const { return mint_failures_; }
  int mints_today(Time now) const { return budget_.used(now); }

  /// Called when its health may have changed.
  std::function<void()> on_change = [] {};

 private:
  int daily_need() const { return oauth::daily_need(slots_, renewal_interval()); }
  void count_mints(int mints);
  void record_failure(const oauth::Failure& failure, MintTrouble& trouble) const;

  Services services_;
  std::shared_ptr<const CredentialSettings> settings_;
  Cadence cadence_;
  std::shared_ptr<oauth::IssuerClient> client_;
  std::optional<oauth::RefreshChain> refresh_chain_;
  Semaphore in_flight_;
  std::size_t slots_ = 1;
  Duration lifetime_{};
  oauth::MintBudget budget_;
  bool denied_ = false;
  MintTrouble unavailable_;
  MintTrouble rejected_;
  Streak pings_;
  Instant next_ping_;
  std::uint64_t mints_ = 0;
  std::uint64_t mint_failures_ = 0;
};

}  // namespace mcpcanary
