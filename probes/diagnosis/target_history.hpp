#pragma once

#include <bitset>

#include "config/settings.hpp"
#include "probes/diagnosis/target_rules.hpp"

namespace mcpcanary {

/// Applies the thresholds to one target's run of verdicts.
class TargetHistory {
 public:
  enum class Action { wait, report, resolve };

  /// `open_cause` is that of the incident which explains the target now. Only a scheduled probe counts toward
  /// failure_threshold, so that a burst of triggered ones cannot make an outage of a blip.
  Action record(const Verdict& verdict, bool scheduled, const Cadence& cadence, std::optional<Cause> open_cause);
  /// Within the window, not counting the probe that is about to be recorded.
  int strays() const { return static_cast<int>((strays_ << 1U).count()); }
  void forget_failures() { failures_ = repeats_ = 0; }

 private:
  int longest_quiet_spell() const;

  int failures_ = 0;
  /// Failures in a row with the same cause.
  int repeats_ = 0;
  int successes_ = 0;
  std::optional<Cause> last_cause_;
  /// The latest probe is bit 0.
  std::bitset<stray_window> strays_;
};

}  // namespace mcpcanary
