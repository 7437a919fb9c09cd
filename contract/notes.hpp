#pragma once

#include "contract/inclusion.hpp"

namespace mcpcanary::contract {

/// For a member that constrains nothing: whether a change of it is one of wording alone.
ChangeKind kind_of_note(std::string_view keyword);

/// What has changed in a schema's descriptions, defaults and other notes, word by word. Models read all of them.
std::vector<SchemaChange> compare_notes(const Schema& before, const Schema& after);

}  // namespace mcpcanary::contract
