#pragma once

#include <string>
#include <string_view>

namespace mcpcanary {

std::string sha256(std::string_view bytes);
std::string hmac_sha256(std::string_view key, std::string_view bytes);
/// 32 hex digits that identify `bytes`, the same in every release and on every machine.
std::string fingerprint(std::string_view bytes);
/// 16 bytes that tell texts apart within this process, several times faster than SHA-256. They depend on a random key,
/// so nobody can make two texts collide, provided that they are never shown or stored.
std::string private_digest(std::string_view bytes);
/// 32 random hex digits.
std::string random_id();
/// Compares in a time that reveals nothing about either side.
bool same_secret(std::string_view one, std::string_view other);

}  // namespace mcpcanary
