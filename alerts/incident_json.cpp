#include "alerts/incident_json.hpp"

#include "base/json.hpp"

namespace mcpcanary {

Json public_json(const Incident& incident) {
  Json impact;
  if (const auto& given = incident.impact) {
    impact = {{"refused_per_second", given->refused_per_second},
              {"refused_share", given->refused_share},
              {"baseline_share", given->baseline_share},
              {"since", rfc3339(given->since)},
              {"until", time_or_null(given->until)},
              {"summary", in_words(*given)}};
  }
  Json details = Json::array();
  for (const auto& [name, target] : incident.target_details)
    details.push_back({{"name", name}, {"url", target.url}, {"labels", target.labels}});
  const Finding& finding = incident.finding;
  const bool of_credential = finding.subject.scope == Scope::credential;
  return {{"id", incident.id},
          {"cause", finding.cause},
          {"also_possible", finding.also_possible},
          {"severity", finding.severity},
          {"scope", incident.is_group() ? "group" : name_of(finding.subject.scope)},
          {"state", incident.resolved_at ? "resolved" : "open"},
          {"issuer", text_or_null(finding.issuer)},
          {"credential", text_or_null(of_credential ? finding.subject.owner : "")},
          {"file", text_or_null(finding.subject.scope == Scope::file ? finding.subject.owner : "")},
          {"kid", text_or_null(finding.kid)},
          {"deadline", time_or_null(finding.deadline)},
          {"targets", incident.targets},
          {"at_risk", incident.at_risk},
          {"target_details", std::move(details)},
          {"labels", finding.labels},
          {"summary", finding.summary},
          {"impact", std::move(impact)},
          {"evidence", finding.evidence},
          {"remedy", finding.remedy},
          {"runbook", "docs/causes.md#" + name_of(finding.cause)},
          {"opened_at", rfc3339(incident.opened_at)},
          {"acknowledged_at", time_or_null(incident.acknowledged_at)},
          {"resolved_at", time_or_null(incident.resolved_at)},
          {"resolution", text_or_null(incident.resolution)},
          {"merged_into", incident.merged_into}};
}

Json public_json(const Incident& incident, const Timeline& timeline) {
  Json entries = Json::array();
  for (const auto& entry : timeline) {
    entries.push_back({{"at", rfc3339(entry.at)}, {"kind", entry.kind}, {"message", entry.message}});
  }
  Json shown = public_json(incident);
  shown["timeline"] = std::move(entries);
  return shown;
}

}  // namespace mcpcanary
