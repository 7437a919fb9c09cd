#pragma once

#include "contract/assumptions.hpp"
#include "contract/schema.hpp"

namespace mcpcanary::contract {

/// Whether parts of two schemas have the same constraints, whatever their notes and wherever they use a $ref.
/// Each function takes a part of the first schema, and then one of the second.
class Sameness {
 public:
  Sameness(const Schema& first, const Schema& second) : first_(first), second_(second) {}

  bool of_schemas(const Json& one, const Json& other);
  /// Also compares the keywords beside it that its meaning depends on.
  bool of_keyword(const Json& one, const Json& other, const std::string& keyword);

 private:
  bool differ(const Json& one, const Json& other);
  bool of_values(const Json& one, const Json& other, const std::string& keyword);
  bool of_references(const Json& one, const Json& other, const std::string& keyword);
  bool of_lists(const Json& one, const Json& other, bool ordered);

  const Schema& first_;
  const Schema& second_;
  /// Whether they differ.
  Assumptions<std::pair<const Json*, const Json*>, bool> known_;
};

}  // namespace mcpcanary::contract
