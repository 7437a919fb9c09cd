#include "diagnosis/incident.hpp"

#include <fmt/args.h>

#include "base/json.hpp"

namespace mcpcanary {

Subject subject_of(Cause cause, const std::string& owner, const std::string& key) {
  const CauseInfo& info = info_of(cause);
  const bool of_a_key = info.topic == Topic::key || info.topic == Topic::compromised || info.topic == Topic::age;
  return {info.scope, owner, info.topic, of_a_key ? key : ""};
}

Finding finding_of(Cause cause, const std::string& owner, const Fields& values, bool managed) {
  const CauseInfo& info = info_of(cause);
  fmt::dynamic_format_arg_store<fmt::format_context> named;
  const std::string owner_name = name_of(info.scope);
  named.push_back(fmt::arg(owner_name.c_str(), owner));
  for (const auto& [name, value] : values) named.push_back(fmt::arg(name.c_str(), value));
  return {.subject = subject_of(cause, owner),
          .cause = cause,
          .severity = info.severity,
          .summary = fmt::vformat(info.what, named),
          .remedy = fmt::vformat(managed && !info.managed_remedy.empty() ? info.managed_remedy : info.remedy, named)};
}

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
