#pragma once

#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/secret.hpp"
#include "diagnosis/keys/ledger.hpp"

namespace mcpcanary::oauth {

using Origins = std::shared_ptr<const std::set<std::string>>;

/// An access token or API key.
struct Token : TokenFacts {
  Secret value;
  bool was_active = false;
  /// For a shared token from before an edit of its credential: the only origins that may see it.
  Origins only_for;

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

/// The id of the ledger's key that signed a token, if that token's algorithm is among those allowed; otherwise empty.
std::string find_signer(const Token& token, const Ledger& ledger, const std::vector<std::string>& algorithms);

/// The current token for one credential and resource, and the last token of each other signing key.
class HeldTokens {
 public:
  /// The newest, which may have expired.
  const TokenPointer& current() const { return current_; }
  /// Those that have not expired.
  std::vector<TokenPointer> witnesses(Time now) const;
  /// Oldest first, and the current one last.
  std::vector<TokenPointer> all() const;

  /// Makes `token` current. The one that it replaces becomes a witness if another key signed it.
  void accept(const TokenPointer& token, Time now);
  /// Keeps a token only as a witness, if it can serve as one.
  void add_witness(const TokenPointer& token);
  void drop_witness(const std::string& id);

 private:
  TokenPointer current_;
  std::vector<TokenPointer> witnesses_;
};

}  // namespace mcpcanary::oauth
