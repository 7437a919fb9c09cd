#pragma once

#include <openssl/types.h>
#include <memory>
#include <string>
#include <vector>

#include "base/json_fwd.hpp"
#include "base/result.hpp"
#include "base/secret.hpp"

namespace mcpcanary::jose {

/// A signature key from a JWKS.
struct PublicKey {
  /// RFC 7638.
  std::string thumbprint;
  std::string kid;
  /// Empty when the JWK names none.
  std::string alg;
  /// "RSA", or the curve: "P-256", "Ed25519" and so on.
  std::string type;
  int bits = 0;
  /// The JWK as published, less any private members.
  std::string jwk;
  std::shared_ptr<EVP_PKEY> handle;

  static Result<PublicKey> from_jwk(const Json& jwk);
  /// Servers look keys up by kid, so the same key under another kid is another entry.
  std::string id() const;
  bool suits(std::string_view algorithm) const;
  bool verifies(std::string_view algorithm, std::string_view input, std::string_view signature) const;
  /// The kid made printable, or the start of the thumbprint for a key without one.
  std::string label() const;
  std::string pem() const;
};

struct KeySet {
  std::vector<PublicKey> keys;
  /// The JWKs that are for encryption or of an unknown type, and have no private members.
  std::vector<std::string> other_public_keys;
  /// Also counts members that are otherwise skipped, such as symmetric keys.
  bool exposes_private_part = false;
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
