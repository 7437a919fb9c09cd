#pragma once

#include <array>
#include <functional>

#include "storage/database.hpp"
#include "storage/spells.hpp"

namespace mcpcanary {

/// One target's probes over a span of time, by the state that they found.
struct Rollup {
  Time start{};
  std::int64_t up = 0;
  std::int64_t degraded = 0;
  std::int64_t down = 0;
  /// In seconds, over the probes that found it up and `slow_failures` others, which passed or were slower than usual.
  double latency_sum = 0;
  double latency_max = 0;
  std::int64_t slow_failures = 0;
  /// How long it was in each state, as far as `timed` of the probes show. Earlier releases only counted probes.
  std::int64_t timed = 0;
  TimeSpent time{};
  /// By mcp::Phase, over `phased` of the probes.
  std::int64_t phased = 0;
  std::array<std::int64_t, 6> phase_microseconds{};
  /// Rows from before format 5 have neither.
  LatencyCounts latency_counts{};
  std::vector<Spell> spells{};

  std::int64_t probes() const { return up + degraded + down; }
  bool empty() const { return probes() == 0 && time.observed() == 0s; }
  void add(const Spell& spell);
  std::int64_t latencies() const { return up + slow_failures; }
  /// With time for the probes that an earlier release only counted. Each stands for an interval, as far as the span has
  /// room for it, and one that found the target degraded is taken to have failed half of its users.
  TimeSpent estimated_time(Duration interval, Duration span) const;
};

}  // namespace mcpcanary

namespace mcpcanary::storage {

inline constexpr Duration hourly_history = 48h;

/// Adds each to the hour and the day in which it starts.
void add_rollups(Database& database, const std::vector<std::pair<std::string, Rollup>>& by_target);
/// Oldest first. `span` is an hour or a day.
std::vector<Rollup> load_rollups(Database& database, const std::string& target, Duration span, Time since = Time());
/// Every target's that start from `from` and before `to`.
void visit_rollups(Database& database, Duration span, Time from, Time to,
                   const std::function<void(const std::string& target, const Rollup&)>& visit);

/// Deletes what ended longer than `retention` ago. SQLite reuses the space, so the file levels off.
void prune(Database& database, Time now, Duration retention);

}  // namespace mcpcanary::storage
