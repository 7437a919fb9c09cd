#include "base/crypto.hpp"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/rand.h>
#include <openssl/sha.h>
#include <climits>
#include <stdexcept>

#include "base/clock.hpp"
#include "base/encoding.hpp"
#include "base/handle.hpp"

namespace mcpcanary {
namespace {

std::string random_bytes() {
  std::string bytes(16, '\0');
  if (RAND_bytes(as_writable_bytes(bytes), static_cast<int>(bytes.size())) != 1) {
    throw std::runtime_error("OpenSSL has no source of random numbers");
  }
  return bytes;
}

}  // namespace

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

// GMAC. With a fixed nonce it is a universal hash, which is all that is needed while its output stays secret.
std::string private_digest(std::string_view bytes) {
  static const std::string key = random_bytes();
  static const Handle<EVP_CIPHER, EVP_CIPHER_free> cipher(EVP_CIPHER_fetch(nullptr, "AES-128-GCM", nullptr));
  const Handle<EVP_CIPHER_CTX, EVP_CIPHER_CTX_free> context(EVP_CIPHER_CTX_new());
  std::string tag(16, '\0');
  int written = 0;
  const bool done =
      context && bytes.size() <= INT_MAX &&
      EVP_EncryptInit_ex2(context.get(), cipher.get(), as_bytes(key), as_bytes(tag), nullptr) == 1 &&
      EVP_EncryptUpdate(context.get(), nullptr, &written, as_bytes(bytes), static_cast<int>(bytes.size())) == 1 &&
      EVP_EncryptFinal_ex(context.get(), as_writable_bytes(tag), &written) == 1 &&
      EVP_CIPHER_CTX_ctrl(context.get(), EVP_CTRL_AEAD_GET_TAG, static_cast<int>(tag.size()), tag.data()) == 1;
  return done ? tag : sha256(bytes);
}

std::string random_id() {
  if (VirtualClock* clock = VirtualClock::current()) return fingerprint(std::to_string(clock->random()));
  return hex(random_bytes());
}

bool same_secret(std::string_view one, std::string_view other) {
  return CRYPTO_memcmp(sha256(one).data(), sha256(other).data(), SHA256_DIGEST_LENGTH) == 0;
}

}  // namespace mcpcanary
