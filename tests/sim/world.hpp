#pragma once

#include "tests/sim/record.hpp"

namespace mcpcanary::sim {

/// Plays a scenario against the production engine. The seed chooses network delays and the users' timing.
/// With `idle_reloads`, the monitor also reloads its unchanged configuration, at random and in the midst of requests.
/// Throws BadLine.
Record play(const Scenario& scenario, std::uint64_t seed, bool idle_reloads);

}  // namespace mcpcanary::sim
