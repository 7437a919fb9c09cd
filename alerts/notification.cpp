#include "alerts/notification.hpp"

#include <algorithm>

#include "base/crypto.hpp"

namespace mcpcanary {
namespace {

/// Without the members that `other` has too.
Notified without_members_of(const Notified& state, const Members& other) {
  Notified rest{
      state.subject, state.cause,        state.severity,     state.at,     state.issuer,      state.labels, {},
      state.routes,  state.acknowledged, state.knows_impact, state.alarms, state.replacements};
  auto same = other.begin();
  for (const auto& member : state.members) {
    while (same != other.end() && same->first < member.first) ++same;
    if (same == other.end() || *same != member) rest.members.insert(rest.members.end(), member);
  }
  return rest;
}

}  // namespace

std::optional<Event> follow_up_due(const Incident& incident, const ReceiverSettings& receiver, const Notified& state) {
  const ReceiverKind& kind = kind_of(receiver.type);
  const auto earlier = incident.notified.find(receiver.name);
  if (earlier == incident.notified.end()) return std::nullopt;
  const Notified& before = earlier->second;
  if (kind.keeps_acknowledgements && incident.acknowledged_at && !before.acknowledged) return Event::acknowledged;
  if (kind.batching == Batching::digest && incident.impact && !before.knows_impact) return Event::impact;
  const bool changed = kind.lists_members && (state.members != before.members || state.routes != before.routes);
  return changed ? std::optional(Event::escalated) : std::nullopt;
}

Notification notification_of(const Incident& incident, const std::string& receiver, const ReceiverKind& kind,
                             Event event, const Notified& state, Time now) {
  const std::size_t listed = std::min(incident.targets.size(), kind.lists_members ? targets_in_an_alert : SIZE_MAX);
  const auto last_listed = std::next(incident.targets.begin(), static_cast<std::ptrdiff_t>(listed));
  Incident copy{.id = incident.id,
                .finding = incident.finding,
                .targets = {incident.targets.begin(), last_listed},
                .opened_at = incident.opened_at,
                .resolved_at = incident.resolved_at,
                .resolution = incident.resolution,
                .acknowledged_at = incident.acknowledged_at,
                .merged_into = incident.merged_into,
                .target_details = incident.target_details,
                .impact = incident.impact,
                .unlisted_targets = incident.targets.size() - listed,
                .daemon = incident.daemon,
                .owned = incident.owned};
  if (!kind.lists_members) copy.at_risk = incident.at_risk;
  const auto earlier = incident.notified.find(receiver);
  std::optional<Notified> previous;
  if (earlier != incident.notified.end())
    previous = event == Event::resolved ? earlier->second : without_members_of(earlier->second, state.members);
  copy.notified[receiver] = previous ? without_members_of(state, earlier->second.members) : state;
  return {"msg_" + random_id(), receiver, event, now, std::make_shared<Incident>(std::move(copy)), std::move(previous)};
}

}  // namespace mcpcanary
