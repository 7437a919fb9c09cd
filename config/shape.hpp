#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

namespace mcpcanary {

/// What a key takes, as noted from the code that reads it. The schema is made of this.
struct Shape {
  enum class Form { text, boolean, integer, duration, url, off, texts, mapping, mappings, any_mapping, any };
  /// One reading of a mapping.
  struct Visit {
    /// Its `type`, which decides the keys of a credential or a receiver.
    std::string type;
    std::set<std::string> known;
    std::set<std::string> required;
  };
  /// Stands for the keys that the user names, as in `labels`.
  static constexpr const char* any_key = "*";

  std::set<Form> forms;
  /// Empty: any text.
  std::vector<std::string> choices;
  int least = 0;
  /// The default, as one would write it.
  std::optional<std::string> fallback;
  /// For `x_file`: the secret `x` that the file holds.
  std::string holds;
  /// Of the mapping, or of each mapping in the list.
  std::map<std::string, Shape> keys;
  std::vector<Visit> visits;
};

}  // namespace mcpcanary
