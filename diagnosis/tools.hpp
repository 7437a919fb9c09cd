#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <string>

namespace mcpcanary {

/// Digests of a tool's definition that ignore the order of its members.
struct ToolDigest {
  std::uint64_t schemas = 0;
  std::uint64_t description = 0;

  bool operator==(const ToolDigest&) const = default;
};

/// By name.
using ToolDigests = std::map<std::string, ToolDigest>;
/// Probes of one target, and targets that list the same tools, share one copy.
using SharedTools = std::shared_ptr<const ToolDigests>;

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
