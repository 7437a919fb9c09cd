#pragma once

#include "base/secret.hpp"
#include "diagnosis/tools.hpp"
#include "storage/database.hpp"

// The tools that each target last listed.
namespace mcpcanary::storage {

/// The secrets are taken out of the definitions first.
void save_tools(Database& database, const std::string& target, const KnownTools& tools,
                const std::vector<Secret>& secrets);
std::map<std::string, KnownTools> load_tools(Database& database);
std::vector<std::string> load_tool_names(Database& database, const std::string& target);
/// Forgets the tools of targets that have no history left.
void prune_tools(Database& database);

}  // namespace mcpcanary::storage
