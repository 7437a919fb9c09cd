#pragma once

#include "daemon/tokens/token_supply.hpp"

namespace mcpcanary {

/// For tokens that an issuer mints. It renews them on time, within the budget and with backoff.
class MintingSupply : public TokenSupply {
 public:
  /// Starts to store a budget. The task ends when that has been tried, and need not be awaited.
  using SaveBudget = std::function<Task<>(std::string credential, oauth::MintBudget budget)>;

  MintingSupply(Ports ports, const ClockWatch& clock, std::shared_ptr<CredentialState> state, SaveBudget save_budget);

  void retire() override;
  Task<> prepare(SlotPointer slot) override;
  oauth::TokenPointer presentable(const TokenSlot& slot) const override;
  void renew_first() override { renew_in(first_slot(), 0s); }
  void renew_like(const TokenFacts& token) override;
  bool look_for_new_signer() override;
  void stop_looking_for_signer() override { signer_search_.cancel(); }
  void lift_backoff() override;
  Task<> check_endpoint(bool jwks_failing) override;
  CredentialStatus status() const override;
  bool busy() const override { return TokenSupply::busy() || in_flight_.taken() > 0; }

 private:
  void resume() override;
  Task<> replace(SlotPointer slot, oauth::TokenPointer failed, bool worked_before, Duration first_wait) override;
  void complete_summary(TokensHeld& held) const override;

  /// Callers that overlap share one try.
  Task<> mint(SlotPointer slot);
  Task<> try_to_mint(SlotPointer slot);
  /// Empty while backing off or out of budget, when nothing is sent.
  Task<std::optional<oauth::Outcome<oauth::Token>>> request_token(SlotPointer slot);
  Task<> count_mints(int mints);
  void note_grant(TokenSlot& slot, const oauth::Token& token);
  void note_failure(TokenSlot& slot, const oauth::Failure& failure);
  bool is_own_trouble(const oauth::Failure& failure, Instant began) const;
  void renew_in(const SlotPointer& slot, Duration delay);
  void schedule(const SlotPointer& slot);
  void search_for_signer(int round);
  Duration renewal_interval() const { return oauth::renewal_interval(state_->lifetime, settings().mint_interval); }
  int daily_need() const { return oauth::daily_need(binding_.slots.size(), renewal_interval()); }
  int daily_limit() const { return settings().max_mints_per_day.value_or(oauth::default_daily_limit(daily_need())); }

  const ClockWatch& clock_;
  std::shared_ptr<CredentialState> state_;
  SaveBudget save_budget_;
  Semaphore in_flight_;
  bool ping_failing_ = false;
  Instant next_ping_;
  Timer signer_search_;
};

}  // namespace mcpcanary
