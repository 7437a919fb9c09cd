#pragma once

#include "daemon/engine/status.hpp"

namespace mcpcanary::commands {

/// One target's probe, with the incidents that the daemon would have opened about it.
struct Outcome {
  std::shared_ptr<const TargetStatus> status;
  /// Apart from its contract and its checks of several steps, which the status has.
  std::optional<Finding> probe_failure;
  /// The first failure of those two.
  std::optional<Finding> other_failure;
  std::vector<Finding> warnings;
  /// With --count, this is the first probe that failed, or else the last.
  int probes = 1;
  int failed_probes = 0;

  const std::optional<Finding>& failure() const { return probe_failure ? probe_failure : other_failure; }
  /// Whether the target is up, or is not only because of its contract or a check.
  bool is_served() const;
  bool probe_ok() const { return !probe_failure && is_served(); }
  /// What keeps its contract or one of its checks from passing. Empty if they all do.
  std::string unmet() const;
  bool ok() const { return probe_ok() && unmet().empty(); }
  std::optional<Cause> cause() const { return failure() ? failure()->cause : status->cause; }
  std::string probe_summary() const;
  std::string summary() const;
};

/// A suite for each target, with a case for its probe, its contract and each of its checks.
std::string junit_report(const std::vector<Outcome>& outcomes);

}  // namespace mcpcanary::commands
