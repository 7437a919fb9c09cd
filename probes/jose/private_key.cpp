#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/pem.h>

#include "base/crypto.hpp"
#include "base/encoding.hpp"
#include "base/handle.hpp"
#include "base/json.hpp"
#include "probes/jose/algorithm.hpp"
#include "probes/jose/key.hpp"

namespace mcpcanary::jose {
namespace {

Handle<BIO, BIO_free> reader_of(std::string_view text) {
  return Handle<BIO, BIO_free>(BIO_new_mem_buf(text.data(), static_cast<int>(text.size())));
}

/// Keeps OpenSSL from prompting on the terminal.
int no_passphrase(char* /*buffer*/, int /*size*/, int /*writing*/, void* /*data*/) { return -1; }

std::string encoded_number(const EVP_PKEY& key, const char* name, std::size_t width = 0) {
  BIGNUM* raw = nullptr;
  EVP_PKEY_get_bn_param(&key, name, &raw);
  const Handle<BIGNUM, BN_free> number(raw);
  return number ? base64url(number_bytes(*number, width)) : std::string();
}

}  // namespace

PrivateKey::PrivateKey(EVP_PKEY* key) : handle_(key, EVP_PKEY_free) {}

Result<PrivateKey> PrivateKey::from_pem(const Secret& pem) {
  PrivateKey key(PEM_read_bio_PrivateKey(reader_of(pem.reveal()).get(), nullptr, no_passphrase, nullptr));
  ERR_clear_error();
  if (!key.handle_) return fail("the private key is not an unencrypted PEM key");
  if (key.default_algorithm().empty()) return fail("the private key is not RSA, P-256, P-384, P-521 or Ed25519");
  return key;
}

PrivateKey PrivateKey::generate(std::string_view algorithm) {
  const std::string type = key_type_for(algorithm);
  EVP_PKEY* key = nullptr;
  if (type == "RSA") {
    key = EVP_PKEY_Q_keygen(nullptr, nullptr, "RSA", std::size_t{2048});
  } else if (type == "Ed25519") {
    key = EVP_PKEY_Q_keygen(nullptr, nullptr, "ED25519");
  } else {
    key = EVP_PKEY_Q_keygen(nullptr, nullptr, "EC", type.c_str());
  }
  if (key == nullptr) throw std::runtime_error(fmt::format("OpenSSL cannot generate a key for {}", algorithm));
  return PrivateKey(key);
}

std::string PrivateKey::default_algorithm() const {
  for (const char* algorithm : {"RS256", "ES256", "ES384", "ES512", "EdDSA"}) {
    if (algorithm_suits(algorithm, key_type_of(*handle_))) return algorithm;
  }
  return {};
}

Json PrivateKey::public_jwk() const {
  const EVP_PKEY& key = *handle_;
  const std::string type = key_type_of(key);
  if (type == "RSA") {
    return {{"kty", "RSA"},
            {"n", encoded_number(key, OSSL_PKEY_PARAM_RSA_N)},
            {"e", encoded_number(key, OSSL_PKEY_PARAM_RSA_E)}};
  }
  if (type.starts_with("P-")) {
    return {{"kty", "EC"},
            {"crv", type},
            {"x", encoded_number(key, OSSL_PKEY_PARAM_EC_PUB_X, coordinate_size(key))},
            {"y", encoded_number(key, OSSL_PKEY_PARAM_EC_PUB_Y, coordinate_size(key))}};
  }
  std::string x(EVP_PKEY_get_size(&key), '\0');
  std::size_t size = x.size();
  EVP_PKEY_get_raw_public_key(&key, as_writable_bytes(x), &size);
  return {{"kty", "OKP"}, {"crv", type}, {"x", base64url(x.substr(0, size))}};
}

Result<std::string> PrivateKey::sign(std::string_view algorithm, std::string_view input) const {
  if (auto signature = make_signature(*handle_, algorithm, input)) return *signature;
  return fail("a {} key cannot sign with {}", key_type_of(*handle_), algorithm);
}

Result<std::string> certificate_thumbprint(std::string_view pem) {
  const Handle<X509, X509_free> certificate(PEM_read_bio_X509(reader_of(pem).get(), nullptr, no_passphrase, nullptr));
  ERR_clear_error();
  if (!certificate) return fail("certificate_file holds no PEM certificate");
  std::string der(i2d_X509(certificate.get(), nullptr), '\0');
  unsigned char* out = as_writable_bytes(der);
  i2d_X509(certificate.get(), &out);
  return base64url(sha256(der));
}

}  // namespace mcpcanary::jose
