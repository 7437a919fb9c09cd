#include "base/crypto.hpp"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/rand.h>
#include <openssl/sha.h>
#include <stdexcept>

#include "base/clock.hpp"
#include "base/encoding.hpp"
#include "base/handle.hpp"

namespace mcpcanary {

std::string sha256(std::string_view bytes) {
  std::string digest(SHA256_DIGEST_LENGTH, '\0');
  // Looked up once: the lookup costs more than hashing a short text.
  static const Handle<EVP_MD, EVP_MD_free> algorithm(EVP_MD_fetch(nullptr, "SHA256", nullptr));
  EVP_Digest(bytes.data(), bytes.size(), as_writable_bytes(digest), nullptr, algorithm.get(), nullptr);
  return digest;
}

std::string hmac_sha256(std::string_view key, std::string_view bytes) {
  std::string digest(SHA256_DIGEST_LENGTH, '\0');
  HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()), as_bytes(bytes), bytes.size(), as_writable_bytes(digest),
       nullptr);
  return digest;
}

std::string fingerprint(std::string_view bytes) { return hex(sha256(bytes).substr(0, 16)); }

std::string random_id() {
  if (VirtualClock* clock = VirtualClock::current()) return fingerprint(std::to_string(clock->random()));
  std::string bytes(16, '\0');
  if (RAND_bytes(as_writable_bytes(bytes), static_cast<int>(bytes.size())) != 1) {
    throw std::runtime_error("OpenSSL has no source of random numbers");
  }
  return hex(bytes);
}

bool same_secret(std::string_view one, std::string_view other) {
  return CRYPTO_memcmp(sha256(one).data(), sha256(other).data(), SHA256_DIGEST_LENGTH) == 0;
}

}  // namespace mcpcanary
