#pragma once

#include <cstdint>
#include <string>

// Writes the scenario that a seed stands for.

namespace mcpcanary::sim {

struct Generated {
  /// The names of its faults, or "healthy".
  std::string kind;
  std::string text;
  bool overlapping = false;
};

Generated generate(std::uint64_t seed);

}  // namespace mcpcanary::sim
