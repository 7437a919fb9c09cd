#pragma once

#include <algorithm>
#include <string>

#include "base/time.hpp"

namespace mcpcanary {

/// The latest run of failures, or of successes, of one thing that is tried again and again.
struct Streak {
  int failures = 0;
  int successes = 0;
  Time first_failed_at{};
  Time last_failed_at{};
  Time recovered_at{};
  std::string detail;

  bool failing() const { return failures > 0; }

  /// A try outside the schedule starts a run but does not lengthen it.
  void fail(std::string why, Time now, bool scheduled = true) {
    if (!failing()) first_failed_at = now;
    if (!failing() || scheduled) failures = std::min(failures + 1, longest);
    successes = 0;
    last_failed_at = now;
    detail = std::move(why);
  }

  void pass(Time now) {
    if (failing()) recovered_at = now;
    failures = 0;
    successes = std::min(successes + 1, longest);
  }

  /// Keeps the run, but takes it back to its first failure.
  void discount() { failures = std::min(failures, 1); }

  static constexpr int longest = 1'000'000'000;
};

/// The one with more failures, with the later of the two recoveries.
inline Streak worse(const Streak& one, const Streak& other) {
  Streak worst = one.failures >= other.failures ? one : other;
  worst.recovered_at = std::max(one.recovered_at, other.recovered_at);
  return worst;
}

}  // namespace mcpcanary
