#pragma once

#include "diagnosis/faults.hpp"
#include "diagnosis/policy.hpp"
#include "diagnosis/rules/target_rules.hpp"

namespace mcpcanary {

TargetFailure describe_shared_failure(const Diagnosis& diagnosis, const Evidence& evidence);
/// For a verdict's `own` diagnosis.
Finding describe_failure(const Diagnosis& diagnosis, const Evidence& evidence);

/// For a failure of only some tries, whose share says more than the cause of one.
Diagnosis as_partial(Diagnosis diagnosis);
/// " That is so about 25% of the time (5 of the last 20 tries)."
std::string share_in_words(const Share& share);
Diagnosis brief_refusal_in(const Evidence& evidence);
/// For a token that was refused and then accepted, which by itself opens no incident.
Finding describe_brief_refusal(const Diagnosis& diagnosis, const Evidence& evidence);

/// `how` completes "it lists tools to a request ...".
Finding auth_not_enforced(const std::string& target, const std::string& how);
std::optional<Finding> certificate_expiring(const TargetPolicy& target, Time expiry, Time now);
/// `modern` is the era that was lost.
Finding revision_dropped(const std::string& target, bool modern, const Answer& answer);

}  // namespace mcpcanary
