#pragma once

#include "config/settings.hpp"
#include "probes/diagnosis/target_rules.hpp"

namespace mcpcanary {

/// A target's failure, as an incident of its issuer or credential tells of it.
struct Victim {
  /// "HTTP 401 from search, which was healthy 12 s ago"
  std::string headline;
  std::vector<std::string> evidence;
  std::vector<Cause> also_possible;
  std::optional<TimelineEntry> last_healthy;
};

inline Subject target_subject(const std::string& name, const std::string& topic = "") {
  return {Scope::target, name, topic};
}

Victim describe_victim(const Ruling& ruling, const Evidence& evidence);
/// For a verdict's `own` ruling.
Finding describe_failure(const Ruling& ruling, const Evidence& evidence);

/// `how` completes "it lists tools to a request ...".
Finding auth_not_enforced(const std::string& target, const std::string& how);
std::optional<Finding> certificate_expiring(const TargetSettings& target, Time expiry, Time now);
std::optional<Finding> tools_changed(const std::string& target, const mcp::ToolDigests& before,
                                     const mcp::ToolDigests& after);

}  // namespace mcpcanary
