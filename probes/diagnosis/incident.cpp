#include "probes/diagnosis/incident.hpp"

#include "base/json.hpp"

namespace mcpcanary {

Json public_json(const Incident& incident) {
  const Finding& finding = incident.finding;
  const bool of_credential = finding.subject.scope == Scope::credential;
  return {{"id", incident.id},
          {"cause", finding.cause},
          {"also_possible", finding.also_possible},
          {"severity", finding.severity},
          {"state", incident.resolved_at ? "resolved" : "open"},
          {"issuer", text_or_null(finding.issuer)},
          {"credential", text_or_null(of_credential ? finding.subject.owner : "")},
          {"kid", text_or_null(finding.kid)},
          {"deadline", time_or_null(finding.deadline)},
          {"targets", incident.targets},
          {"labels", finding.labels},
          {"summary", finding.summary},
          {"evidence", finding.evidence},
          {"remedy", finding.remedy},
          {"runbook", "docs/causes.md#" + name_of(finding.cause)},
          {"opened_at", rfc3339(incident.opened_at)},
          {"acknowledged_at", time_or_null(incident.acknowledged_at)},
          {"resolved_at", time_or_null(incident.resolved_at)},
          {"resolution", text_or_null(incident.resolution)}};
}

Json public_json(const Timeline& timeline) {
  Json entries = Json::array();
  for (const auto& entry : timeline) {
    entries.push_back({{"at", rfc3339(entry.at)}, {"kind", entry.kind}, {"message", entry.message}});
  }
  return entries;
}

}  // namespace mcpcanary
