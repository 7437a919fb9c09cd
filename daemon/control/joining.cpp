// The histories of several daemons, as one.
#include "base/json.hpp"
#include "daemon/control/history.hpp"

namespace mcpcanary::control {
namespace {

using Incidents = std::vector<storage::IncidentTimes>;

/// Each daemon opens its own incident for one fault, at about the same time and about the same thing.
Incidents without_repeats(Incidents all) {
  std::ranges::sort(all, {}, [](const auto& incident) { return std::tie(incident.subject, incident.opened_at); });
  Incidents once;
  for (storage::IncidentTimes& incident : all) {
    if (once.empty() || once.back().subject != incident.subject ||
        once.back().resolved_at.value_or(Time::max()) < incident.opened_at) {
      once.push_back(std::move(incident));
      continue;
    }
    storage::IncidentTimes& first = once.back();
    first.targets.insert(first.targets.end(), incident.targets.begin(), incident.targets.end());
    if (!first.acknowledged_at || incident.acknowledged_at.value_or(Time::max()) < first.acknowledged_at)
      first.acknowledged_at = incident.acknowledged_at;
    if (first.resolved_at && incident.resolved_at.value_or(Time::max()) > first.resolved_at)
      first.resolved_at = incident.resolved_at;
  }
  return once;
}

}  // namespace

Json history_json(const History& history) {
  Json targets = Json::array();
  for (const auto& [name, target] : history.targets) {
    const Tally& tally = target.tally;
    targets.push_back({{"name", name},
                       {"labels", target.labels},
                       {"objective", target.objective},
                       {"probes", tally.probes},
                       {"latency", {tally.latency_sum, tally.latencies, tally.latency_max}},
                       {"latency_counts", tally.latency_counts.packed()},
                       {"spells", packed(target.spells, history.period.since)}});
  }
  Json incidents = Json::array();
  for (const auto& [names, opened_at, acknowledged_at, resolved_at, subject] : history.incidents)
    incidents.push_back({subject, names, rfc3339(opened_at), time_or_null(acknowledged_at), time_or_null(resolved_at)});
  return {{"since", rfc3339(history.period.since)},
          {"until", rfc3339(history.period.until)},
          {"targets", std::move(targets)},
          {"incidents", std::move(incidents)}};
}

std::optional<History> history_from(const Json& json) try {
  const auto time_in = [](const Json& text) {
    return text.is_null() ? std::nullopt : std::optional(parse_time(text.get<std::string>()).value());
  };
  History history{{time_in(json.at("since")).value(), time_in(json.at("until")).value()}, {}, {}};
  for (const Json& given : json.at("targets")) {
    TargetHistory& target = history.targets[text_at(given, "name")];
    given.at("labels").get_to(target.labels);
    given.at("objective").get_to(target.objective);
    const auto [sum, count, slowest] = given.at("latency").get<std::array<double, 3>>();
    target.tally = {{},      given.at("probes").get<std::array<double, 3>>(),          sum, count,
                    slowest, LatencyCounts::unpacked(text_at(given, "latency_counts"))};
    target.spells = unpacked_spells(text_at(given, "spells"), history.period.since);
  }
  for (const Json& given : json.at("incidents")) {
    history.incidents.push_back({given.at(1).get<std::vector<std::string>>(), time_in(given.at(2)).value(),
                                 time_in(given.at(3)), time_in(given.at(4)), given.at(0).get<std::string>()});
  }
  return history;
} catch (const std::exception&) {
  return std::nullopt;
}

History join_histories(const std::map<std::string, History>& histories) {
  History all{{Time::max(), Time::min()}, {}, {}};
  for (const auto& [server, history] : histories) {
    all.period = {std::min(all.period.since, history.period.since), std::max(all.period.until, history.period.until)};
    all.incidents.insert(all.incidents.end(), history.incidents.begin(), history.incidents.end());
    for (const auto& [name, part] : history.targets) {
      TargetHistory& target = all.targets[name];
      // A shard that a target has left still has its history, but not its settings.
      target.labels.insert(part.labels.begin(), part.labels.end());
      target.objective = std::max(target.objective, part.objective);
      target.tally += part.tally;
      target.spells.insert(target.spells.end(), part.spells.begin(), part.spells.end());
      target.servers.insert(server);
    }
  }
  for (auto& [name, target] : all.targets) target.tally.time = time_in_any(std::exchange(target.spells, {}));
  all.incidents = without_repeats(std::move(all.incidents));
  return all;
}

}  // namespace mcpcanary::control
