#pragma once

#include "tests/sim/record.hpp"

namespace mcpcanary::sim {

/// Plays a scenario against the production engine. The seed chooses network delays and the users' timing.
/// With `idle_reloads`, the monitor also reloads its unchanged configuration, at random and in the midst of requests.
/// Throws BadLine.
Record play(const Scenario& scenario, std::uint64_t seed, bool idle_reloads);

/// Sends the monitor's log to the story of whichever world each thread is playing.
void capture_log();

}  // namespace mcpcanary::sim
