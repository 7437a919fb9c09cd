#pragma once

#include <functional>
#include <string>

#include "base/json_fwd.hpp"

namespace mcpcanary {

bool is_placeholder_name(std::string_view name);

/// Replaces each {{name}} in the strings of a value, in one pass, so that nothing which is put in is read again.
/// A string that is only a placeholder becomes the saved value, with its type. {{{{ stands for a literal {{.
Json fill_placeholders(Json value, const std::function<Json(const std::string& name)>& saved);

}  // namespace mcpcanary
