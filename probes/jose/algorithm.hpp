#pragma once

#include <openssl/evp.h>
#include <optional>
#include <string>
#include <string_view>

// JWS signatures on OpenSSL. Only asymmetric algorithms exist here, so `none` and HMAC can never verify.
namespace mcpcanary::jose {

/// The type of key that an algorithm uses, as in PublicKey::type; empty for an unknown algorithm.
std::string key_type_for(std::string_view algorithm);
/// Empty for a type that JWS cannot use.
std::string key_type_of(const EVP_PKEY& key);
bool algorithm_suits(std::string_view algorithm, std::string_view key_type);

bool verify_signature(EVP_PKEY& key, std::string_view algorithm, std::string_view input, std::string_view signature);
std::optional<std::string> make_signature(EVP_PKEY& key, std::string_view algorithm, std::string_view input);

/// The bytes of one coordinate, or of half a signature, on the key's curve.
std::size_t coordinate_size(const EVP_PKEY& key);
/// Big-endian, padded to at least `width` bytes.
std::string number_bytes(const BIGNUM& number, std::size_t width = 0);

}  // namespace mcpcanary::jose
