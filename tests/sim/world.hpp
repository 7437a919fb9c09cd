#pragma once

#include "tests/sim/judge/alerts.hpp"

namespace mcpcanary::sim {

struct Violation {
  /// The name of the check, as docs/simulator.md lists them.
  std::string check;
  std::string detail;
};

/// All that happened in one run.
struct Record {
  std::vector<std::string> story;
  /// A digest of every exchange and every line of the story.
  std::size_t trace = 0;
  /// "noise" or "faults" for a composed world, which is only scored. A written one must also do what it expects.
  std::string composed;
  /// For a scenario that is played again with interruptions.
  std::optional<Duration> interrupt_every;
  std::vector<Harm> harms;
  std::vector<Outage> outages;
  /// As the receiver called "pager" heard of them. It is in every world, and is never down.
  Incidents incidents;
  /// When the monitor went down, and when it started again.
  std::vector<std::pair<Time, Time>> downtimes;
  Scorecard card;
  std::vector<Violation> violations;
};

/// Plays a scenario against the production engine. Its seed chooses delays and whom a fault strikes.
/// With `idle_reloads`, the monitor also reloads its unchanged configuration, at random and in the midst of requests.
/// Throws BadLine.
Record play(const Scenario& scenario, bool idle_reloads);

}  // namespace mcpcanary::sim
