#pragma once

#include "daemon/tokens/token_supply.hpp"

namespace mcpcanary {

/// For a token or key that the operator supplies. It is read again before each probe, and at each `jwks_interval`.
class StaticSupply : public TokenSupply {
 public:
  explicit StaticSupply(Ports ports) : TokenSupply(std::move(ports)), reading_(ports_.loop) {}

  void retire() override;
  Task<> prepare(SlotPointer slot) override;
  /// It is presented even when it has expired, since only a refusal shows that.
  oauth::TokenPointer presentable(const TokenSlot& slot) const override { return slot.held.current(); }
  void renew_first() override;

 private:
  void resume() override;
  Task<> replace(SlotPointer slot, oauth::TokenPointer failed, bool worked_before, Duration first_wait) override;
  void complete_summary(TokensHeld& held) const override;
  Task<> read_and_summarize();

  std::optional<Time> read_at_;
  bool failing_ = false;
  Instant next_counted_failure_;
  /// Whether another program replaces the token before it expires.
  bool renewed_elsewhere_ = false;
  Timer reading_;
};

}  // namespace mcpcanary
