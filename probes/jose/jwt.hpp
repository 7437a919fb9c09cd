#pragma once

#include "base/json.hpp"
#include "probes/jose/key.hpp"

namespace mcpcanary::jose {

/// A signed JWT, decoded but not yet verified. Keys named in its header (`jku`, `x5u`, `jwk`) are never used.
class Jwt {
 public:
  /// Fails for an opaque or encrypted token.
  static Result<Jwt> parse(const Secret& token);

  const Json& header() const { return header_; }
  const Json& claims() const { return claims_; }
  std::string alg() const { return text_at(header_, "alg"); }
  std::string kid() const { return text_at(header_, "kid"); }
  std::optional<Time> time_claim(std::string_view name) const;
  bool signed_by(const PublicKey& key) const;

 private:
  Secret token_;
  Json header_;
  Json claims_;
};

/// The header and claims as a JWS signs them.
std::string signing_input(const Json& header, const Json& claims);
/// Signs with the header's `alg`.
Result<Secret> sign_jwt(const Json& header, const Json& claims, const PrivateKey& key);

}  // namespace mcpcanary::jose
