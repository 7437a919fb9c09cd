#pragma once

#include "diagnosis/policy.hpp"
#include "diagnosis/rules/target_rules.hpp"
#include "diagnosis/tools.hpp"

namespace mcpcanary {

/// A target's failure, as the incident of its issuer or credential describes it.
struct TargetFailure {
  /// "HTTP 401 from search, which was healthy 12 s ago"
  std::string headline;
  std::vector<std::string> evidence;
  std::vector<Cause> also_possible;
  std::optional<TimelineEntry> last_healthy;
};

std::optional<TimelineEntry> last_healthy_entry(const Evidence& evidence);
TargetFailure describe_shared_failure(const Diagnosis& diagnosis, const Evidence& evidence);
/// For a verdict's `own` diagnosis.
Finding describe_failure(const Diagnosis& diagnosis, const Evidence& evidence);

/// `how` completes "it lists tools to a request ...".
Finding auth_not_enforced(const std::string& target, const std::string& how);
std::optional<Finding> certificate_expiring(const TargetPolicy& target, Time expiry, Time now);
std::optional<Finding> tools_changed(const std::string& target, const ToolDigests& before, const ToolDigests& after);

}  // namespace mcpcanary
