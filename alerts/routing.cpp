#include "alerts/routing.hpp"

#include "alerts/maintenance.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

bool covers_fault(const Matcher& matcher, std::int64_t incident, Cause cause, Severity severity,
                  const std::string& issuer) {
  return matcher.incident.value_or(incident) == incident && severity <= matcher.max_severity.value_or(severity) &&
         (matcher.causes.empty() || has(matcher.causes, cause)) &&
         (matcher.issuer.empty() || without_trailing_slash(matcher.issuer) == without_trailing_slash(issuer));
}

/// A silence of an incident was not meant for its relapse.
bool has_lapsed(const Matcher& matcher, const Incident& incident) {
  return matcher.incident && matcher.reopenings != incident.reopenings;
}

bool covers_target(const Matcher& matcher, const std::string& name, const Labels& labels) {
  return (matcher.targets.empty() || matcher.targets.contains(name)) && has_labels(labels, matcher.labels);
}

}  // namespace

std::optional<Event> event_due(const Incident& incident, const std::string& receiver, Duration reminders, Time now) {
  const auto notified = incident.notified.find(receiver);
  if (notified == incident.notified.end()) return incident.resolved_at ? std::nullopt : std::optional(Event::opened);
  if (incident.resolved_at) return Event::resolved;
  const Finding& finding = incident.finding;
  const Notified& told = notified->second;
  const bool widened = told.subject.scope == Scope::target && finding.subject.scope != Scope::target;
  if (widened || finding.cause != told.cause || finding.severity > told.severity || incident.alarms > told.alarms)
    return Event::escalated;
  const bool reminds = reminders > 0s && finding.severity == Severity::critical && !incident.acknowledged_at;
  return reminds && now >= told.at + reminders ? std::optional(Event::reminder) : std::nullopt;
}

bool covers(const Matcher& matcher, const Incident& incident, const Audience& audience) {
  const Finding& finding = incident.finding;
  if (has_lapsed(matcher, incident)) return false;
  if (!covers_fault(matcher, incident.id, finding.cause, finding.severity, finding.issuer)) return false;
  if (matcher.targets.empty() && has_labels(incident.is_routed_as_shared() ? finding.labels : Labels(), matcher.labels))
    return true;
  return !audience.empty() && std::all_of(audience.begin(), audience.end(), [&](const TargetSettings* target) {
    return covers_target(matcher, target->name, target->labels);
  });
}

bool covers(const Matcher& matcher, const TargetSettings& target, const std::string& issuer,
            std::optional<Cause> cause) {
  return (cause || matcher.causes.empty()) && covers_target(matcher, target.name, target.labels) &&
         covers_fault(matcher, 0, cause.value_or(Cause()), Severity::critical, issuer);
}

bool routes_to(const ReceiverSettings& receiver, const Members::value_type& member) {
  const auto& [target, fault] = member;
  return takes(receiver, fault.cause, fault.severity) && concerns(receiver, Scope::target, target, fault.labels);
}

bool covers(const Matcher& matcher, std::int64_t incident, const std::string& target, const Member& member) {
  return covers_fault(matcher, incident, member.cause, member.severity, member.issuer) &&
         covers_target(matcher, target, member.labels);
}

bool hears_of(const ReceiverSettings& receiver, const Incident& group, const Members::value_type& member,
              const std::vector<const Matcher*>& mutes) {
  const auto mutes_it = [&](const Matcher* mute) {
    return !has_lapsed(*mute, group) && covers(*mute, group.id, member.first, member.second);
  };
  if (routes_to(receiver, member) && std::none_of(mutes.begin(), mutes.end(), mutes_it)) return true;
  const auto told = group.notified.find(receiver.name);
  return told != group.notified.end() && told->second.members.contains(member.first);
}

const Matcher* mute_of(const Incident& incident, const Audience& audience, const std::vector<const Matcher*>& mutes) {
  const auto first = [&](auto test) {
    const auto found = std::find_if(mutes.begin(), mutes.end(), test);
    return found == mutes.end() ? nullptr : *found;
  };
  const auto covers_whole = [&](const Matcher* mute) { return covers(*mute, incident, audience); };
  const Matcher* found = incident.is_routed_by_member() ? nullptr : first(covers_whole);
  if (found != nullptr || !incident.is_group()) return found;
  for (const auto& member : incident.members) {
    found = first([&](const Matcher* mute) {
      return !has_lapsed(*mute, incident) && covers(*mute, incident.id, member.first, member.second);
    });
    if (found == nullptr) break;
  }
  return found;
}

std::set<Labels> routes_of(const ReceiverSettings& receiver, const Incident& incident,
                           const Responsibility& responsibility, const std::vector<const Matcher*>& mutes,
                           const std::set<Labels>& known) {
  const auto route_for = [&](Labels labels) {
    std::erase_if(labels, [&](const auto& label) { return !has(receiver.route_by, label.first); });
    return labels;
  };
  std::set<Labels> routes;
  for (const Owner& owner : responsibility.owners) {
    if (!owner.labels.empty() && concerns(receiver, owner.scope, owner.name, owner.labels))
      routes.insert(receiver.route_by.empty() ? owner.labels : route_for(owner.labels));
  }
  if (routes.empty() && receiver.route_by.empty() && responsibility.at_risk.empty()) return routes;
  const auto add = [&](const TargetSettings* target, bool at_risk) {
    Labels route = route_for(target->labels);
    if (!concerns(receiver, Scope::target, target->name, target->labels) || routes.contains(route)) return;
    if (at_risk) route[at_risk_label] = "true";
    const auto mutes_it = [&](const Matcher* mute) { return covers(*mute, incident, {target}); };
    if (known.contains(route) || std::none_of(mutes.begin(), mutes.end(), mutes_it)) routes.insert(std::move(route));
  };
  for (const TargetSettings* target : responsibility.alerted) add(target, false);
  for (const TargetSettings* target : receiver.at_risk ? responsibility.at_risk : Audience()) add(target, true);
  return routes;
}

Matcher matcher_for(const Incident& incident) {
  const Finding& finding = incident.finding;
  Matcher matcher{.causes = {finding.cause}, .incident = incident.id, .max_severity = finding.severity};
  matcher.reopenings = incident.reopenings;
  if (finding.subject.scope == Scope::target) {
    matcher.targets = {finding.subject.owner};
  } else if (incident.is_group()) {
    matcher.targets = incident.targets;
  } else {
    matcher.issuer = finding.issuer;
  }
  for (const auto& member : incident.members) {
    if (!has(matcher.causes, member.second.cause)) matcher.causes.push_back(member.second.cause);
  }
  return matcher;
}

std::vector<const Matcher*> mutes_in_force(const std::vector<Silence>& silences,
                                           const std::vector<MaintenanceWindow>& windows, Time now) {
  std::vector<const Matcher*> matchers;
  for (const Silence& silence : silences) {
    if (now < silence.ends_at) matchers.push_back(&silence.matcher);
  }
  for (const MaintenanceWindow& window : windows) {
    if (in_window(window, now)) matchers.push_back(&window.matcher);
  }
  return matchers;
}

}  // namespace mcpcanary
