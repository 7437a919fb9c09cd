#pragma once

#include "tests/sim/record.hpp"

// Holds the monitor to what the users and the scenario say. Nothing here uses the monitor's rules.

namespace mcpcanary::sim {

std::vector<Violation> judge(const Record& record);

/// `reloaded` is the same world, with reloads that changed nothing.
std::vector<Violation> compare_with_reloaded(const Record& record, const Record& reloaded);

}  // namespace mcpcanary::sim
