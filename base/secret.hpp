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

/// Outside text made printable, without the given secrets, long fragments of them, or anything shaped like a JWT.
std::string scrub(std::string_view text, const std::vector<Secret>& secrets, std::size_t most = limits::quoted_bytes);

}  // namespace mcpcanary
