#include "alerts/receiver.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

http::Request build_pagerduty(const Delivery& delivery) {
  const Notification& notification = delivery.batch.front();
  const Incident& incident = *notification.incident;
  const Finding& finding = incident.finding;
  const bool resolved = notification.event == Event::resolved;
  // With its time, the key stays unique when a new database starts counting from 1 again.
  Json body = {
      {"routing_key", delivery.secret.reveal()},
      {"event_action", resolved ? "resolve" : "trigger"},
      {"dedup_key", fmt::format("mcpcanary-{}-{}", incident.id, incident.opened_at.time_since_epoch().count())}};
  if (resolved) return delivery.post(body);

  Json details = public_json(incident);
  details["targets"] = join_some(incident.targets, 100);
  body["payload"] = {{"summary", truncate(finding.summary, 1024)},
                     {"source", finding.subject.owner.empty() ? "mcpcanary" : finding.subject.owner},
                     {"severity", finding.severity},
                     {"class", finding.cause},
                     {"timestamp", rfc3339(incident.opened_at)},
                     {"custom_details", details}};
  if (!delivery.external_url.empty()) {
    body["links"].push_back({{"href", incident_link(incident, delivery.external_url)}, {"text", "Timeline"}});
  }
  return delivery.post(body);
}

}  // namespace

const ReceiverKind pagerduty_receiver{
    .build = build_pagerduty, .spacing = 500ms, .pages = true, .wants_reminders = false};

}  // namespace mcpcanary
