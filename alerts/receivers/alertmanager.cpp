#include "alerts/receiver.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

constexpr Duration alertmanager_refresh = 30s;
/// Alertmanager resolves an alert that is not sent again by then, so this rides out a restart.
constexpr Duration alert_life = 5min;

Json alert_json(const Delivery& delivery, const Alert& given, Time ends_at) {
  const Incident& incident = *given.incident;
  const Notified& state = given.state;
  const Finding& finding = incident.finding;
  Json annotations = {{"summary", finding.summary},
                      {"remedy", delivery.links.with_commands(finding.remedy)},
                      {"runbook", "docs/causes.md#" + name_of(state.cause)}};
  if (!incident.targets.empty())
    annotations["targets"] = join_some(incident.targets, targets_in_an_alert, incident.unlisted_targets);
  annotations["runbook_url"] = delivery.links.to_runbook(state.subject, state.cause);
  if (incident.impact) annotations["impact"] = in_words(*incident.impact);
  if (!finding.evidence.empty()) annotations["evidence"] = main_evidence(finding);
  const auto own = incident.target_details.find(state.subject.owner);
  if (state.subject.scope != Scope::target && !incident.target_details.empty())
    annotations["url"] = target_urls(incident);
  if (state.subject.scope == Scope::target && own != incident.target_details.end())
    annotations["url"] = own->second.url;
  if (!finding.kid.empty()) annotations["kid"] = finding.kid;
  Labels labels = alert_labels(state);
  if (const std::string& region = delivery.links.region; !region.empty()) {
    // Alertmanager tells alerts apart by their labels, so one region's recovery ends only its own.
    if (labels.contains("region")) labels["target_region"] = labels["region"];
    labels["region"] = region;
  }
  Json alert = {{"labels", labels},
                {"annotations", annotations},
                {"startsAt", rfc3339(std::min(incident.opened_at, ends_at))},
                {"endsAt", rfc3339(ends_at)}};
  if (!delivery.links.page.empty()) alert["generatorURL"] = delivery.links.to_incident(incident);
  return alert;
}

http::Request build_alertmanager(const Delivery& delivery) {
  // Alertmanager ignores an end that lies in its own future, and its Date header is true only to a second.
  const Time its_now = delivery.now + delivery.clock_offset.value_or(0s);
  const Time ended = its_now - (delivery.clock_offset ? 2s : 1min);
  Json alerts = Json::array();
  for (const Alert& alert : delivery.alerts)
    alerts.push_back(alert_json(delivery, alert, alert.firing ? its_now + alert_life : ended));
  http::Request request = delivery.post(alerts);
  const std::string path = without_trailing_slash(delivery.url.path);
  if (!path.ends_with("/alerts")) request.url = with_path(delivery.url, path + "/api/v2/alerts");
  return request;
}

}  // namespace

const ReceiverKind alertmanager_receiver{.build = build_alertmanager,
                                         .batching = Batching::list,
                                         .wants_reminders = false,
                                         .refresh = alertmanager_refresh,
                                         .lists_members = true};

}  // namespace mcpcanary
