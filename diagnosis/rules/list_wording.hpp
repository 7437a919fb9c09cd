#pragma once

#include "diagnosis/incident.hpp"
#include "diagnosis/tools.hpp"

namespace mcpcanary {

std::optional<Finding> tools_changed(const std::string& target, const ToolDigests& before, const ToolDigests& after);
Finding tools_gone(const std::string& target, const ToolDigests& before);
/// `was_usable` says that clients accepted an earlier list.
Finding tools_refused(const std::string& target, const ToolFlaws& flaws, const std::string& revision, bool was_usable);
Finding other_list_fails(const std::string& target, const std::string& detail);

}  // namespace mcpcanary
