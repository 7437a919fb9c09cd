#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <memory>
#include <string>

namespace mcpcanary {

/// Digests of a tool's definition that ignore the order of its members.
struct ToolDigest {
  std::uint64_t schemas = 0;
  std::uint64_t description = 0;
  /// The definition itself, in a form that contract/ reads. It may quote a secret, and is null if it was not kept.
  std::shared_ptr<const std::string> definition = {};

  bool operator==(const ToolDigest& other) const {
    return schemas == other.schemas && description == other.description;
  }
};

/// By name.
using ToolDigests = std::map<std::string, ToolDigest>;
/// Probes of one target, and targets that list the same tools, share one copy.
using SharedTools = std::shared_ptr<const ToolDigests>;

inline bool has_definitions(const ToolDigests& tools) {
  return std::ranges::all_of(tools, [](const auto& tool) { return tool.second.definition != nullptr; });
}

/// Why clients refuse tools, by the name of the tool.
struct ToolFlaws {
  /// One of these makes them reject the whole list.
  std::map<std::string, std::string> fatal;
  /// They drop only the tool.
  std::map<std::string, std::string> dropped;

  bool empty() const { return fatal.empty() && dropped.empty(); }
};

/// What a target last listed, and at which address.
struct KnownTools {
  std::string url;
  /// Null before the first list.
  SharedTools digests;
};

}  // namespace mcpcanary
