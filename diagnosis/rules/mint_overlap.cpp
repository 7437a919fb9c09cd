#include "diagnosis/rules/mint_overlap.hpp"

#include <algorithm>
#include <utility>

namespace mcpcanary {

void MintOverlap::note_mint(const TokenFacts& token, Time now) {
  mints_ = {Mint{token.id, token.obtained_at, now}, mints_[0], mints_[1]};
  accepted_.clear();
}

void MintOverlap::note_acceptance(const TokenFacts& token, Time asked_at) {
  any_accepted_ = true;
  const Mint& last = mints_[0];
  if (asked_at <= last.received) return;
  // Of mints that overlap in time, the issuer may have handled any one last.
  const bool survived_a_mint =
      !last.token_id.empty() && token.id != last.token_id && last.requested > mints_[1].received;
  const std::string other = std::exchange(accepted_, token.id);
  if (!survived_a_mint && (other.empty() || other == token.id)) return;
  coexist_ = true;
  revokes_ = false;
  revoked_at_.reset();
}

void MintOverlap::note_revocation(const TokenFacts& token, Time now) {
  // The last mint is the token's own replacement.
  const bool minted_since = has_later_mint(token, 1);
  // One revocation of everything cannot hit a token that was minted after it.
  revokes_ |= minted_since && (!coexist_ || token.obtained_at > revoked_at_.value_or(Time::max()));
  coexist_ &= !revokes_;
  revoked_at_ = revoked_at_.value_or(now);
}

bool MintOverlap::has_later_mint(const TokenFacts& token, std::size_t skipped) const {
  return std::any_of(mints_.begin() + skipped, mints_.end(),
                     [&](const Mint& mint) { return mint.token_id != token.id && mint.received > token.obtained_at; });
}

bool MintOverlap::minted_over(const TokenFacts& token) const {
  // The order of the mints from before a restart is not kept.
  return any_accepted_ && !coexist_ && (mints_[0].token_id.empty() || has_later_mint(token, 0));
}

}  // namespace mcpcanary
