#include "storage/incidents.hpp"

#include "base/json.hpp"
#include "base/text.hpp"
#include "daemon/commands/setup.hpp"

namespace mcpcanary::commands {
namespace {

std::string state_in_words(const Incident& incident) {
  if (incident.resolved_at) return "resolved";
  return incident.acknowledged_at ? "acknowledged" : "open";
}

void say_incident(const Incident& incident, const Timeline& timeline) {
  const Finding& finding = incident.finding;
  say("Incident {}: {} ({}, {})\n\n{}\n", incident.id, name_of(finding.cause), name_of(finding.severity),
      painted(state_in_words(incident), incident.resolved_at ? Tone::good : Tone::bad), finding.summary);
  if (!incident.targets.empty()) say("Affected: {}", join_some(incident.targets, 50));
  for (const Cause cause : finding.also_possible) say("Also possible: {}", name_of(cause));
  say("Remedy: {}\nRunbook: docs/causes.md#{}\n\nEvidence:", finding.remedy, name_of(finding.cause));
  for (const std::string& line : finding.evidence) say("  - {}", line);
  say("\nTimeline:");
  std::vector<std::vector<std::string>> rows;
  for (const TimelineEntry& entry : timeline)
    rows.push_back({date_and_time(entry.at), name_of(entry.kind), entry.message});
  say_table(rows, "  ");
}

}  // namespace

Exit list_incidents(const Common& common, bool only_open, int limit) {
  return with_database(common, [&](const Settings& /*settings*/, storage::Database& database) {
    const auto incidents =
        storage::list_incidents(database, {.open = only_open ? std::optional(true) : std::nullopt, .limit = limit});
    Json list = Json::array();
    std::vector<std::vector<std::string>> rows = {{"ID", "OPENED", "STATE", "SEVERITY", "CAUSE", "SUMMARY"}};
    for (const Incident& incident : incidents) {
      const Finding& finding = incident.finding;
      list.push_back(public_json(incident));
      rows.push_back({std::to_string(incident.id), date_and_time(incident.opened_at), state_in_words(incident),
                      name_of(finding.severity), name_of(finding.cause), finding.summary});
    }
    say_list(common, "incidents", list, rows);
    return Exit::healthy;
  });
}

Exit show_incident(const Common& common, std::int64_t id) {
  return with_database(common, [&](const Settings& /*settings*/, storage::Database& database) {
    const auto incident = storage::find_incident(database, id);
    if (!incident) return complain(Exit::failed, fmt::format("there is no incident {}", id));
    const Timeline timeline = storage::load_timeline(database, id);
    common.json ? say_json(public_json(*incident, timeline)) : say_incident(*incident, timeline);
    return Exit::healthy;
  });
}

Exit acknowledge(const Common& common, std::int64_t id) {
  return with_database(common, [&](const Settings& /*settings*/, storage::Database& database) {
    if (!storage::acknowledge(database, id, wall_now()))
      return complain(Exit::failed, fmt::format("there is no open incident {}", id));
    common.json ? say_json({{"id", id}, {"acknowledged", true}})
                : say("Incident {} is acknowledged, and gets no more reminders.", id);
    return Exit::healthy;
  });
}

}  // namespace mcpcanary::commands
