#pragma once

#include "tests/sim/record.hpp"

// Holds the monitor to what the users and the scenario say. Nothing here uses the monitor's rules.

namespace mcpcanary::sim {

struct Judgement {
  std::vector<Violation> violations;
  /// Faults that did not give exactly one incident with their cause, where that is counted and fails no single world.
  std::vector<Violation> misses;
  int faults = 0;
  int faults_missed = 0;
  /// Revocations that hurt no user, and that a renewal hid from the monitor.
  int unknowable_faults = 0;
};

/// One of two `overlapping` faults can hide or delay the other, so there no deadline holds, and a fault that is not
/// reported as one incident with its cause is a miss.
Judgement judge(const Record& record, bool overlapping);

/// `reloaded` is the same world, with reloads that changed nothing.
std::vector<Violation> compare_with_reloaded(const Record& record, const Record& reloaded);

}  // namespace mcpcanary::sim
