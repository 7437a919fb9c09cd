#pragma once

#include "tests/sim/models/receiver.hpp"
#include "tests/sim/models/users.hpp"

namespace mcpcanary::sim {

/// An incident that a scenario says must be reported.
struct Expectation {
  Cause cause = Cause::auth_rejected;
  Time from;
  Duration within{};
  /// How soon after users are first hurt it must be critical.
  std::optional<Duration> critical_within;
  /// Causes that it may have before or after.
  std::vector<std::string> also;
  /// Empty if it must stay open.
  std::optional<Time> repaired_at;
  Duration ends_within{};
  std::string resolution;
};

struct Violation {
  /// The name of the check, as docs/simulator.md lists them.
  std::string check;
  std::string detail;
};

/// One token that an issuer gave the monitor.
struct Mint {
  std::string client;
  /// With this one, in the last 23 hours: the budget counts whole hours.
  int in_a_day = 0;
  /// As the configuration had it then.
  int limit = 0;
};

/// All that happened in one run.
struct Record {
  std::vector<std::string> story;
  /// A digest of every exchange and every line of the story.
  std::size_t trace = 0;
  std::vector<Expectation> expectations;
  std::vector<Harm> harms;
  /// By receiver. The one called "pager" is in every world, and is never down.
  std::map<std::string, std::vector<Alert>> alerts;
  std::vector<Incident> stored_incidents;
  /// When the monitor went down, and when it started again.
  std::vector<std::pair<Time, Time>> downtimes;
  std::vector<Mint> mints;
  int refresh_tokens_replayed = 0;
  /// Those that showed as they happened.
  std::vector<Violation> violations;
};

}  // namespace mcpcanary::sim
