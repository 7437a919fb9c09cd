#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/secret.hpp"
#include "base/time.hpp"

namespace mcpcanary::oauth {

/// An access token or API key. Its times are on this machine's clock.
struct Token {
  Secret value;
  /// Tells tokens apart without revealing them.
  std::string id;
  /// No later than when it was signed.
  Time issued_at{};
  Time obtained_at{};
  std::optional<Time> expires_at;
  /// True when neither the token nor the issuer stated its lifetime.
  bool expiry_assumed = false;
  /// The issuer's clock less ours, when they differ by more than a few seconds.
  Duration issuer_clock_offset{};
  /// Both are empty for an opaque token.
  std::string alg;
  std::string kid;
  /// The id of the key that verifies it; empty while none is known.
  std::string key;
  bool was_active = false;
  /// What the monitor's own checks of the JWT found.
  std::vector<std::string> problems;

  bool is_jwt() const { return !alg.empty(); }
  bool expired(Time now) const { return expires_at && now >= *expires_at; }
  /// In the last tenth of its life, at most its last minute, a refusal proves nothing about a server.
  bool fading(Time now) const;
  Duration lifetime() const { return expires_at.value_or(issued_at) - issued_at; }
  bool same_signer(const Token& other) const;
  /// For after this machine's clock has stepped back.
  void shift(Duration step);
};
using TokenPointer = std::shared_ptr<Token>;

/// What a token endpoint said, besides the token.
struct Issuance {
  Time requested_at;
  std::optional<Duration> expires_in;
  /// The reply's Date header.
  std::optional<Time> issuer_time;
  Duration assumed_lifetime;
};

Token minted_token(const Secret& value, const Issuance& issuance);
Token static_token(const Secret& value, Time now);

/// The current token for one credential and resource, and the last token of each other signing key.
class HeldTokens {
 public:
  /// The newest, which may have expired.
  const TokenPointer& current() const { return current_; }
  /// Those that have not expired.
  std::vector<TokenPointer> witnesses(Time now) const;
  /// Oldest first, so that accepting them in this order rebuilds the set.
  std::vector<TokenPointer> all() const;

  /// Makes `token` current. The one that it replaces becomes a witness if another key signed it.
  void accept(const TokenPointer& token, Time now);
  void drop_witness(const TokenPointer& token) { std::erase(witnesses_, token); }

 private:
  TokenPointer current_;
  std::vector<TokenPointer> witnesses_;
};

}  // namespace mcpcanary::oauth
