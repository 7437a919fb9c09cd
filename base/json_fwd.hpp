#pragma once

#include <nlohmann/json_fwd.hpp>

namespace mcpcanary {

using Json = nlohmann::json;

}  // namespace mcpcanary
