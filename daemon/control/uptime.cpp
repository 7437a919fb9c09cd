#include "daemon/control/uptime.hpp"

#include "base/json.hpp"
#include "base/text.hpp"

namespace mcpcanary::control {
namespace {

struct Mean {
  double sum = 0;
  double count = 0;

  void add(double value) {
    sum += value;
    ++count;
  }
  Json value() const { return count > 0 ? Json(sum / count) : Json(); }
};

/// One target, or those that share a label's value.
struct Row {
  std::size_t targets = 0;
  Tally tally;
  std::set<std::optional<double>> objectives;
  ErrorBudget budget;
  std::set<std::string> servers;
  std::size_t incidents = 0;
  Mean to_acknowledge;
  Mean to_resolve;

  void add(const TargetHistory& target) {
    ++targets;
    tally += target.tally;
    objectives.insert(target.objective);
    if (target.objective) budget.add(target.tally.time, *target.objective);
    servers.insert(target.servers.begin(), target.servers.end());
  }

  void add(const storage::IncidentTimes& incident) {
    ++incidents;
    if (incident.acknowledged_at) to_acknowledge.add(in_seconds(*incident.acknowledged_at - incident.opened_at));
    if (incident.resolved_at) to_resolve.add(in_seconds(*incident.resolved_at - incident.opened_at));
  }

  Json json(const std::string& name, Duration length) const {
    const TimeSpent& time = tally.time;
    const double whole = in_seconds(length) * static_cast<double>(targets);
    const auto left = budget.share_left();
    Json row = {
        {"name", name},
        {"targets", targets},
        {"uptime", tally.uptime()},
        {"availability", tally.availability()},
        {"availability_without_maintenance", tally.availability_without_maintenance()},
        {"objective", objectives.size() == 1 ? *objectives.begin() : std::nullopt},
        {"error_budget_left", left},
        {"error_budget_left_seconds", left ? Json(std::round((budget.allowed - budget.spent) * 1e3) / 1e3) : Json()},
        {"coverage", whole > 0 ? std::min(in_seconds(time.observed()) / whole, 1.0) : 0.0},
        {"down_seconds", in_seconds(time.down)},
        {"degraded_seconds", in_seconds(time.degraded)},
        {"maintenance_seconds", in_seconds(time.maintenance)},
        {"lost_in_maintenance_seconds", in_seconds(time.lost_in_maintenance)},
        {"latency_mean_seconds", Mean{tally.latency_sum, tally.latencies}.value()},
        {"latency_p95_seconds", tally.latency_p95()},
        {"latency_max_seconds", tally.latencies > 0 ? Json(tally.latency_max) : Json()},
        {"incidents", incidents},
        {"time_to_acknowledge_seconds", to_acknowledge.value()},
        {"time_to_resolve_seconds", to_resolve.value()}};
    if (!servers.empty()) row["server"] = join(servers, " ");
    return row;
  }
};

}  // namespace

Json uptime_report(const History& history, const std::string& by) {
  std::map<std::string, Row> rows;
  std::map<std::string, Row*> row_of;
  for (const auto& [name, target] : history.targets) {
    Row& row = rows[by.empty() ? name : target.labels.contains(by) ? target.labels.at(by) : ""];
    row.add(target);
    row_of[name] = &row;
  }
  for (const storage::IncidentTimes& incident : history.incidents) {
    std::set<Row*> concerned;
    for (const std::string& target : incident.targets) concerned.insert(row_of[target]);
    concerned.erase(nullptr);
    for (Row* row : concerned) row->add(incident);
  }
  Json shown = Json::array();
  for (const auto& [name, row] : rows) shown.push_back(row.json(name, history.period.length()));
  return {{"since", rfc3339(history.period.since)},
          {"until", rfc3339(history.period.until)},
          {"by", text_or_null(by)},
          {"targets", std::move(shown)}};
}

}  // namespace mcpcanary::control
