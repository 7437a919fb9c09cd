#pragma once

#include <memory>
#include <string>
#include <vector>

#include "base/result.hpp"

namespace mcpcanary {

struct Place {
  std::string file;
  int line = 0;

  /// "file:line", or the file alone for line 0.
  std::string text() const { return line > 0 ? fmt::format("{}:{}", file, line) : file; }
};

struct Problem {
  std::string file;
  /// 0 when the problem concerns the whole file.
  int line = 0;
  std::string message;
  /// The key, if the problem is that it is missing.
  std::string missing_key = {};
  /// The path of the mapping that it is in, such as "credentials.main".
  std::string section = {};
  /// The path of the key, if the problem is only that this machine lacks its variable or file.
  std::string lacks = {};
  /// The message without the text that it quotes, which may be a misplaced secret. Empty if it quotes none.
  std::string for_alerts = {};
  /// Whether a change of another file could mend it.
  bool crosses_files = false;

  /// "file:line: message"
  std::string text() const;
  auto operator<=>(const Problem&) const = default;
};
using Problems = std::vector<Problem>;

/// YAML with aliases and merge keys resolved. Scalars keep their spelling, so an id of 007 stays 007.
struct Node {
  enum class Kind { null, scalar, list, map };
  struct Entry {
    std::string key;
    int line;
    std::shared_ptr<const Node> value;
  };

  Kind kind = Kind::null;
  int line = 0;
  bool quoted = false;
  std::string text;
  /// The items of a list have no key.
  std::vector<Entry> entries;
  /// With every alias expanded.
  std::size_t bytes = 1;
  int depth = 0;
};

/// UTF-8 without a byte order mark, from UTF-8 or UTF-16.
Result<std::string> decode_text(const std::string& bytes);

/// Gives null when the text cannot be parsed at all.
std::shared_ptr<const Node> parse_document(const std::string& bytes, const std::string& file, Problems& problems);

/// The node as JSON text, with unquoted numbers and booleans typed as YAML 1.2 types them.
std::string to_json_text(const Node& node);

}  // namespace mcpcanary
