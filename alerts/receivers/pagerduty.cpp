#include "alerts/incident_json.hpp"
#include "alerts/receiver.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

int replacements_in(const Notification& notification) {
  const auto told = notification.incident->notified.find(notification.receiver);
  return told == notification.incident->notified.end() ? 0 : told->second.replacements;
}

/// A trigger rings nobody while an alert with its key is open or acknowledged, so an incident has two keys in turn.
Json event_json(const Delivery& delivery, const char* action, int replacements) {
  const std::string key = incident_key(*delivery.batch.front().incident) + (replacements % 2 == 0 ? "" : "-escalated");
  return {{"routing_key", delivery.secret.reveal()}, {"event_action", action}, {"dedup_key", key}};
}

/// It follows the trigger, so that the pager is never clear in between. At the end, that trigger may have been skipped.
std::optional<http::Request> resolve_replaced_alert(const Delivery& delivery) {
  const Notification& notification = delivery.batch.front();
  const int replacements = replacements_in(notification);
  const int known =
      notification.previous && notification.event != Event::resolved ? notification.previous->replacements : 0;
  if (replacements == known) return std::nullopt;
  return delivery.post(event_json(delivery, "resolve", replacements - 1));
}

http::Request build_pagerduty(const Delivery& delivery) {
  const Notification& notification = delivery.batch.front();
  const Incident& incident = *notification.incident;
  const Finding& finding = incident.finding;
  const int replacements = replacements_in(notification);
  if (notification.event == Event::resolved) return delivery.post(event_json(delivery, "resolve", replacements));
  if (notification.event == Event::acknowledged)
    return delivery.post(event_json(delivery, "acknowledge", replacements));
  Json body = event_json(delivery, "trigger", replacements);
  Json details = public_json(incident);
  details["targets"] = join_some(incident.targets, 100);
  details["region"] = text_or_null(delivery.links.region);
  const std::string from = delivery.links.from_region();
  body["payload"] = {{"summary", truncate(finding.summary, 1024 - from.size()) + from},
                     {"source", finding.subject.owner.empty() ? "mcpcanary" : finding.subject.owner},
                     {"severity", finding.severity},
                     {"class", finding.cause},
                     {"timestamp", rfc3339(incident.opened_at)},
                     {"custom_details", details}};
  if (!delivery.links.page.empty())
    body["links"].push_back({{"href", delivery.links.to_incident(incident)}, {"text", "Timeline"}});
  body["links"].push_back({{"href", delivery.links.to_runbook(incident)}, {"text", "Runbook"}});
  return delivery.post(body);
}

}  // namespace

const ReceiverKind pagerduty_receiver{.build = build_pagerduty,
                                      .build_second = resolve_replaced_alert,
                                      .spacing = 500ms,
                                      .pages = true,
                                      .wants_reminders = false,
                                      .keeps_acknowledgements = true};

}  // namespace mcpcanary
