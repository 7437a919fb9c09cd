#include "probes/jose/algorithm.hpp"

#include <openssl/ec.h>
#include <openssl/err.h>
#include <openssl/rsa.h>
#include <array>

#include "base/encoding.hpp"
#include "base/handle.hpp"

namespace mcpcanary::jose {
namespace {

struct Algorithm {
  std::string_view name;
  std::string_view key_type;
  const char* digest;
};

constexpr std::array<Algorithm, 12> algorithms{{
    {"RS256", "RSA", "SHA256"},
    {"RS384", "RSA", "SHA384"},
    {"RS512", "RSA", "SHA512"},
    {"PS256", "RSA", "SHA256"},
    {"PS384", "RSA", "SHA384"},
    {"PS512", "RSA", "SHA512"},
    {"ES256", "P-256", "SHA256"},
    {"ES384", "P-384", "SHA384"},
    {"ES512", "P-521", "SHA512"},
    {"EdDSA", "Ed25519", nullptr},
    {"EdDSA", "Ed448", nullptr},
    {"Ed25519", "Ed25519", nullptr},
}};

const Algorithm* find_algorithm(std::string_view name, std::string_view key_type) {
  for (const auto& algorithm : algorithms) {
    if (algorithm.name == name && algorithm.key_type == key_type) return &algorithm;
  }
  return nullptr;
}

using DigestContext = Handle<EVP_MD_CTX, EVP_MD_CTX_free>;
using EcdsaSignature = Handle<ECDSA_SIG, ECDSA_SIG_free>;

DigestContext start_digest(EVP_PKEY& key, std::string_view name, decltype(EVP_DigestSignInit_ex) initialize) {
  const Algorithm* algorithm = find_algorithm(name, key_type_of(key));
  DigestContext context(EVP_MD_CTX_new());
  EVP_PKEY_CTX* options = nullptr;
  if (algorithm == nullptr ||
      initialize(context.get(), &options, algorithm->digest, nullptr, nullptr, &key, nullptr) != 1) {
    return nullptr;
  }
  if (name.starts_with("PS") && (EVP_PKEY_CTX_set_rsa_padding(options, RSA_PKCS1_PSS_PADDING) != 1 ||
                                 EVP_PKEY_CTX_set_rsa_pss_saltlen(options, RSA_PSS_SALTLEN_DIGEST) != 1)) {
    return nullptr;
  }
  return context;
}

// JWS writes an ECDSA signature as two numbers of fixed width; OpenSSL uses DER.
std::string ecdsa_to_der(std::string_view raw, std::size_t width) {
  if (raw.size() != 2 * width) return {};
  const EcdsaSignature pair(ECDSA_SIG_new());
  const auto half = static_cast<int>(width);
  ECDSA_SIG_set0(pair.get(), BN_bin2bn(as_bytes(raw), half, nullptr), BN_bin2bn(as_bytes(raw) + half, half, nullptr));
  std::string der(i2d_ECDSA_SIG(pair.get(), nullptr), '\0');
  unsigned char* out = as_writable_bytes(der);
  i2d_ECDSA_SIG(pair.get(), &out);
  return der;
}

std::string ecdsa_from_der(std::string_view der, std::size_t width) {
  const unsigned char* in = as_bytes(der);
  const EcdsaSignature pair(d2i_ECDSA_SIG(nullptr, &in, static_cast<long>(der.size())));
  return number_bytes(*ECDSA_SIG_get0_r(pair.get()), width) + number_bytes(*ECDSA_SIG_get0_s(pair.get()), width);
}

}  // namespace

std::string key_type_for(std::string_view algorithm) {
  for (const auto& known : algorithms) {
    if (known.name == algorithm) return std::string(known.key_type);
  }
  return {};
}

std::string key_type_of(const EVP_PKEY& key) {
  if (EVP_PKEY_is_a(&key, "RSA") == 1) return "RSA";
  if (EVP_PKEY_is_a(&key, "ED25519") == 1) return "Ed25519";
  if (EVP_PKEY_is_a(&key, "ED448") == 1) return "Ed448";
  std::array<char, 64> group{};
  if (EVP_PKEY_get_group_name(&key, group.data(), group.size(), nullptr) != 1) return {};
  const char* curve = EC_curve_nid2nist(OBJ_sn2nid(group.data()));
  return curve == nullptr ? "" : curve;
}

bool algorithm_suits(std::string_view algorithm, std::string_view key_type) {
  return find_algorithm(algorithm, key_type) != nullptr;
}

bool verify_signature(EVP_PKEY& key, std::string_view algorithm, std::string_view input, std::string_view signature) {
  const auto context = start_digest(key, algorithm, EVP_DigestVerifyInit_ex);
  const std::string encoded =
      algorithm.starts_with("ES") ? ecdsa_to_der(signature, coordinate_size(key)) : std::string(signature);
  const bool valid =
      context && EVP_DigestVerify(context.get(), as_bytes(encoded), encoded.size(), as_bytes(input), input.size()) == 1;
  // What is left on this thread's error queue would be blamed on the next TLS connection.
  ERR_clear_error();
  return valid;
}

std::optional<std::string> make_signature(EVP_PKEY& key, std::string_view algorithm, std::string_view input) {
  const auto context = start_digest(key, algorithm, EVP_DigestSignInit_ex);
  std::string signature(EVP_PKEY_get_size(&key), '\0');
  std::size_t size = signature.size();
  const bool made =
      context && EVP_DigestSign(context.get(), as_writable_bytes(signature), &size, as_bytes(input), input.size()) == 1;
  ERR_clear_error();
  if (!made) return std::nullopt;
  signature.resize(size);
  return algorithm.starts_with("ES") ? ecdsa_from_der(signature, coordinate_size(key)) : signature;
}

std::size_t coordinate_size(const EVP_PKEY& key) { return (EVP_PKEY_get_bits(&key) + 7) / 8; }

std::string number_bytes(const BIGNUM& number, std::size_t width) {
  std::string bytes(std::max<std::size_t>(width, BN_num_bytes(&number)), '\0');
  BN_bn2binpad(&number, as_writable_bytes(bytes), static_cast<int>(bytes.size()));
  return bytes;
}

}  // namespace mcpcanary::jose
