#pragma once

#include <vector>

#include "base/json_fwd.hpp"
#include "base/secret.hpp"
#include "diagnosis/tools.hpp"

namespace mcpcanary::contract {

/// A definition that is only `wanted` is kept while the process has room for it.
enum class Definition { wanted, needed };

/// `tool` must be an object.
ToolDigest digest_of(Json tool, Definition definition);
/// The members that matter to clients, with the lists sorted whose order means nothing. Null if it was not kept.
Json definition_of(const ToolDigest& tool);

/// Takes secrets out of every string and every member's name.
Json without_secrets(Json value, const std::vector<Secret>& secrets);

}  // namespace mcpcanary::contract
