#pragma once

#include <array>

#include "diagnosis/token_facts.hpp"

namespace mcpcanary {

/// Finds out whether each of a credential's mints revokes its other tokens, as issuers do that allow a client only one.
class MintOverlap {
 public:
  void note_mint(const TokenFacts& token, Time now);
  /// `asked_at` is no later than when the token was presented.
  void note_acceptance(const TokenFacts& token, Time asked_at);
  /// The token has stopped working, and a fresh one works.
  void note_revocation(const TokenFacts& token, Time now);
  /// For what was found out before a restart.
  void assume_revokes() { revokes_ = any_accepted_ = true; }

  /// Whether a later mint may have revoked this token, for all that has been seen.
  bool minted_over(const TokenFacts& token) const;
  bool revokes() const { return revokes_; }

 private:
  struct Mint {
    std::string token_id;
    Time requested{};
    Time received{};
  };

  /// Whether the issuer may have handled one of the latest mints after this token's, leaving out the `skipped` newest.
  bool has_later_mint(const TokenFacts& token, std::size_t skipped) const;

  /// Newest first.
  std::array<Mint, 3> mints_;
  /// The id of a token that has worked since the last mint.
  std::string accepted_;
  bool any_accepted_ = false;
  /// Two tokens have been seen to work side by side.
  bool coexist_ = false;
  bool revokes_ = false;
  std::optional<Time> revoked_at_;
};

}  // namespace mcpcanary
