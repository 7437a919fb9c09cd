#pragma once

#include "contract/schema.hpp"
#include "diagnosis/contract_diff.hpp"

namespace mcpcanary::contract {

/// Clients send what an input describes, and read what an output does.
enum class Role { input, output };

/// A change at one place in a schema.
struct SchemaChange {
  ChangeKind kind = ChangeKind::breaking;
  /// Such as ".filter.tags[]". It is empty for the whole.
  std::string place;
  /// Reads on from the name of the place, as in "is now required".
  std::string words;

  auto operator<=>(const SchemaChange&) const = default;
};

/// What has changed in the values that a schema allows. Empty only if both have the same constraints.
/// An input must still allow all that it did, and an output nothing that it did not.
std::vector<SchemaChange> compare_constraints(Schema& before, Schema& after, Role role);

}  // namespace mcpcanary::contract
