#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "base/limits.hpp"

namespace mcpcanary {

/// Text that cannot be printed by accident. Copies share one buffer, which is wiped with the last of them.
class Secret {
 public:
  Secret() = default;
  explicit Secret(std::string_view text);

  std::string_view reveal() const { return bytes_ ? std::string_view(bytes_.get(), size_) : std::string_view(); }
  bool empty() const { return reveal().empty(); }
  friend bool operator==(const Secret& one, const Secret& other) { return one.reveal() == other.reveal(); }

 private:
  std::shared_ptr<const char> bytes_;
  std::size_t size_ = 0;
};

/// From now on `scrub` removes it from any text, since a peer may repeat what it was sent long ago or by another
/// request. Only digests of it are kept, and those of the oldest secrets give way in the end.
void remember_secret(const Secret& secret);

/// Whether text gives away a long fragment of these secrets or of a remembered one, as it is or in base64 or hex.
bool quotes_secret(std::string_view text, const std::vector<Secret>& secrets);

/// Takes out only what is surely a secret or a JWT, and leaves the rest as it is. This is for long texts that are kept.
std::string redact(std::string_view text, const std::vector<Secret>& secrets);

/// Outside text made printable, without whatever quotes a secret or is shaped like a JWT.
std::string scrub(std::string_view text, const std::vector<Secret>& secrets, std::size_t most = limits::quoted_bytes);

}  // namespace mcpcanary
