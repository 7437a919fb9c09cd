#include "alerts/pending_alerts.hpp"

#include "alerts/routing.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

/// No notification has this ticket.
constexpr Backlog::Ticket of_refreshes = 0;

std::string identity_of(const Notified& state) {
  std::string identity;
  for (const auto& [name, value] : alert_labels(state)) identity.append(name).append(1, '=').append(value).append(1, 0);
  return identity;
}

/// A group has an alert for each member, with the labels that the member's own incident would have had. Another shared
/// fault has one for each of its routes.
std::vector<Notified> alerts_in(const Notified& state) {
  if (state.subject.topic != Topic::group && state.routes.empty()) return {state};
  std::vector<Notified> alerts;
  alerts.reserve(state.members.size() + state.routes.size());
  for (const Labels& route : state.routes) {
    // A team that can only wait must not be paged by a route for critical alerts.
    const Severity most = route.contains(at_risk_label) ? Severity::warning : Severity::critical;
    alerts.push_back({state.subject, state.cause, std::min(state.severity, most), state.at, state.issuer, route});
  }
  for (const auto& [target, member] : state.members) {
    alerts.push_back({{Scope::target, target}, member.cause, member.severity, state.at, member.issuer, member.labels});
  }
  return alerts;
}

}  // namespace

Labels alert_labels(const Notified& state) {
  Labels labels;
  for (const auto& [given, value] : state.labels) {
    const std::string name = identifier(given);
    labels[std::isalpha(static_cast<unsigned char>(name[0])) != 0 ? name : "label_" + name] = value;
  }
  labels["alertname"] = "McpcanaryIncident";
  labels["cause"] = name_of(state.cause);
  labels["severity"] = name_of(state.severity);
  if (!state.issuer.empty()) labels["issuer"] = state.issuer;
  if (state.subject.scope == Scope::target) labels["target"] = state.subject.owner;
  if (state.subject.scope == Scope::credential) labels["credential"] = state.subject.owner;
  if (state.subject.scope == Scope::file) labels["file"] = state.subject.owner;
  if (!state.subject.key.empty()) labels["key"] = state.subject.key;
  return labels;
}

std::vector<Alert> alerts_of(const Notification& notification) {
  const Incident& incident = *notification.incident;
  const auto told = incident.notified.find(notification.receiver);
  const Notified fallback = Notified::of(incident.finding, notification.created_at);
  std::vector<Alert> alerts;
  std::set<std::string> firing;
  if (notification.event != Event::resolved) {
    for (Notified& state : alerts_in(told == incident.notified.end() ? fallback : told->second)) {
      if (notification.previous) firing.insert(identity_of(state));
      alerts.push_back({notification.incident, std::move(state)});
    }
  }
  if (!notification.previous) return alerts;
  for (Notified& state : alerts_in(*notification.previous)) {
    if (firing.empty() || !firing.contains(identity_of(state)))
      alerts.push_back({notification.incident, std::move(state), false});
  }
  return alerts;
}

void PendingAlerts::add(Ticket ticket, const Notification& notification) {
  for (Alert& alert : alerts_of(notification)) {
    std::string identity = identity_of(alert.state);
    if (const auto found = tickets_.find(identity); found != tickets_.end()) {
      const Ticket earlier = found->second;
      const Alert& waiting = by_ticket_.at(earlier).at(identity);
      // Labels pass from one incident to another, and the one that has lost them must not end the other's alert.
      if (!alert.firing && waiting.firing && waiting.incident->id != alert.incident->id && earlier != of_refreshes)
        continue;
      erase(earlier, identity);
      if (earlier != of_refreshes && earlier != ticket && !waits_for(earlier)) replaced_.push_back(earlier);
    }
    tickets_[identity] = ticket;
    by_ticket_[ticket].emplace(std::move(identity), std::move(alert));
  }
  if (!waits_for(ticket)) replaced_.push_back(ticket);
}

void PendingAlerts::refresh(const std::shared_ptr<const Incident>& incident, const Notified& told) {
  for (Notified& state : alerts_in(told)) {
    std::string identity = identity_of(state);
    if (tickets_.try_emplace(identity, of_refreshes).first->second == of_refreshes)
      by_ticket_[of_refreshes].insert_or_assign(std::move(identity), Alert{incident, std::move(state)});
  }
}

PendingAlerts::Selection PendingAlerts::select(const std::vector<Ticket>& tickets, std::size_t most) const {
  Selection selection;
  const auto take = [&](Ticket ticket, std::size_t share) {
    const auto found = by_ticket_.find(ticket);
    if (found == by_ticket_.end() || selection.alerts.size() == most) return;
    if (ticket != of_refreshes) selection.tickets.push_back(ticket);
    for (const auto& [identity, alert] : found->second) {
      if (share-- == 0 || selection.alerts.size() == most) break;
      selection.alerts.push_back(alert);
      selection.places.emplace_back(ticket, identity);
    }
  };
  for (const Ticket ticket : tickets) take(ticket, std::max<std::size_t>(most / tickets.size(), 1));
  take(of_refreshes, most);
  return selection;
}

void PendingAlerts::remove(const Selection& sent) {
  for (const auto& [ticket, identity] : sent.places) erase(ticket, identity);
}

void PendingAlerts::remove(Ticket ticket) {
  const auto removed = by_ticket_.extract(ticket);
  if (!removed) return;
  for (const auto& alert : removed.mapped()) tickets_.erase(alert.first);
}

void PendingAlerts::erase(Ticket ticket, const std::string& identity) {
  const auto found = by_ticket_.find(ticket);
  if (found == by_ticket_.end() || found->second.erase(identity) == 0) return;
  if (found->second.empty()) by_ticket_.erase(found);
  tickets_.erase(identity);
}

}  // namespace mcpcanary
