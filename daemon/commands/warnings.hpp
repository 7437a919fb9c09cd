#pragma once

#include "config/settings.hpp"

namespace mcpcanary::commands {

/// What is legal and surely wrong, each with its file and line. `settings` must have every shard, and its places.
std::vector<std::string> warnings_about(const Settings& settings);

}  // namespace mcpcanary::commands
