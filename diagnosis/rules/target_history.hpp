#pragma once

#include <bitset>

#include "diagnosis/policy.hpp"
#include "diagnosis/rules/target_rules.hpp"

namespace mcpcanary {

/// Applies the thresholds to one target's run of verdicts.
class TargetHistory {
 public:
  enum class Decision { wait, report, resolve };

  /// `open_cause` is that of the incident which explains the target now. Only a scheduled probe counts toward
  /// failure_threshold, so that several triggered ones cannot turn a brief failure into an incident.
  Decision record(const Verdict& verdict, bool scheduled, const Cadence& cadence, std::optional<Cause> open_cause);
  /// Within the window, not counting the probe that is about to be recorded.
  int brief_refusals() const { return static_cast<int>((brief_refusals_ << 1U).count()); }
  void forget_failures() { failures_ = repeats_ = 0; }

 private:
  int longest_quiet_spell() const;

  int failures_ = 0;
  /// Failures in a row with the same cause.
  int repeats_ = 0;
  int successes_ = 0;
  std::optional<Cause> last_cause_;
  bool saw_intermittence_ = false;
  /// The latest probe is bit 0.
  std::bitset<brief_refusal_window> brief_refusals_;
};

}  // namespace mcpcanary
