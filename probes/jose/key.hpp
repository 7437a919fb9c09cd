#pragma once

#include <openssl/types.h>
#include <memory>
#include <string>
#include <vector>

#include "base/json_fwd.hpp"
#include "base/result.hpp"
#include "base/secret.hpp"
#include "diagnosis/keys/key_facts.hpp"

namespace mcpcanary::jose {

/// A signature key from a JWKS.
struct PublicKey : KeyFacts {
  std::shared_ptr<EVP_PKEY> handle;

  static Result<PublicKey> from_jwk(const Json& jwk);
  /// Gives the key of a ledger's record its handle back.
  static Result<PublicKey> from_facts(const KeyFacts& facts);

  bool suits(std::string_view algorithm) const;
  bool verifies(std::string_view algorithm, std::string_view input, std::string_view signature) const;
  std::string pem() const;
};

struct KeySet {
  std::vector<PublicKey> keys;
  /// The JWKs that are for encryption or of an unknown type, and have no private members.
  std::vector<std::string> other_public_keys;
  /// Also counts members that are otherwise skipped, such as symmetric keys.
  bool exposes_private_part = false;

  KeyList facts() const { return {keys.begin(), keys.end()}; }
};

/// Skips encryption keys and unknown types. `{}` is an empty set. An error reads on from "the reply ...".
Result<KeySet> parse_key_set(std::string_view text);

class PrivateKey {
 public:
  static Result<PrivateKey> from_pem(const Secret& pem);
  /// A new key that suits a JWS algorithm.
  static PrivateKey generate(std::string_view algorithm);

  /// The usual algorithm for this type of key.
  std::string default_algorithm() const;
  Json public_jwk() const;
  Result<std::string> sign(std::string_view algorithm, std::string_view input) const;

 private:
  explicit PrivateKey(EVP_PKEY* key);
  std::shared_ptr<EVP_PKEY> handle_;
};

/// The `x5t#S256` value of a PEM certificate.
Result<std::string> certificate_thumbprint(std::string_view pem);

}  // namespace mcpcanary::jose
