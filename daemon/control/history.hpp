#pragma once

#include "base/json_fwd.hpp"
#include "config/settings.hpp"
#include "storage/history.hpp"
#include "storage/incidents.hpp"

// What a report is made of, from one daemon or from several.
namespace mcpcanary::control {

/// One target over a period, or several added up.
struct Tally {
  TimeSpent time;
  /// Probes: all, those that found it up, and those that found it degraded.
  std::array<double, 3> probes{};
  double latency_sum = 0;
  double latencies = 0;
  double latency_max = 0;
  LatencyCounts latency_counts;

  /// `span` is the hour or day that the rollup is of.
  static Tally of(const Rollup& rollup, Duration interval, Duration span);
  Tally& operator+=(const Tally& other);

  /// All are empty without history.
  std::optional<double> uptime() const;
  std::optional<double> availability() const;
  std::optional<double> availability_without_maintenance() const;
  std::optional<double> latency_p95() const;
};

/// Outside maintenance: the seconds that objectives allow to be lost, and those that were.
struct ErrorBudget {
  double allowed = 0;
  double spent = 0;

  void add(const TimeSpent& time, double objective);
  /// It is 1 while nothing is spent, and negative once the objective is missed.
  std::optional<double> share_left() const { return allowed > 0 ? std::optional(1 - spent / allowed) : std::nullopt; }
};

struct TargetHistory {
  Labels labels;
  std::optional<double> objective;
  Tally tally;
  /// Only for joining.
  std::vector<Spell> spells;
  /// Of a joined one: the daemons that know the target.
  std::set<std::string> servers;
};

struct History {
  Period period;
  std::map<std::string, TargetHistory> targets;
  std::vector<storage::IncidentTimes> incidents;
};

struct HistoryQuery {
  /// As `recorded_period` gives it.
  Period period;
  std::vector<std::string> targets = {};
  Labels labels = {};
  bool with_spells = false;
};

/// Widens a period to the hours and days by which history is kept, and ends it by `now`.
Period recorded_period(Period asked, Time now);
History read_history(storage::Database& database, const Settings& settings, const HistoryQuery& query, Time now);

/// How one daemon sends it to `report`. Reading gives nothing for JSON of another shape.
Json history_json(const History& history);
std::optional<History> history_from(const Json& json);
/// By the daemons' addresses. Time that several have watched counts once, and so does an incident that several opened.
History join_histories(const std::map<std::string, History>& histories);

}  // namespace mcpcanary::control
