#include "storage/incidents.hpp"

#include "alerts/incident_json.hpp"
#include "daemon/control/handlers.hpp"
#include "storage/controls.hpp"

namespace mcpcanary::control {
namespace {

using IncidentPointer = std::shared_ptr<const Incident>;

/// The worst first, and among those the ones that are shared, unacknowledged and newest.
bool more_urgent(const IncidentPointer& one, const IncidentPointer& other) {
  const auto rank = [](const Incident& incident) {
    const bool shared = incident.finding.subject.scope != Scope::target || incident.is_group();
    return std::tuple(incident.finding.severity, shared, !incident.acknowledged_at, incident.id);
  };
  return rank(*one) > rank(*other);
}

/// What the daemon holds is newer than what it has stored, unless that has ended.
std::vector<IncidentPointer> newest_matches(const storage::IncidentFilter& filter, Context& context) {
  std::map<std::int64_t, IncidentPointer, std::greater<>> found;
  if (context.live != nullptr) {
    for (const auto& incident : context.live->open_incidents) {
      if (filter.matches(*incident)) found[incident->id] = incident;
    }
  }
  if (context.live == nullptr || filter.open != true) {
    for (Incident& stored : storage::list_incidents(context.database(), filter)) {
      auto& shown = found[stored.id];
      if (!shown || stored.resolved_at) shown = std::make_shared<Incident>(std::move(stored));
    }
  }
  std::vector<IncidentPointer> incidents;
  incidents.reserve(found.size());
  for (auto& entry : found) incidents.push_back(std::move(entry.second));
  return incidents;
}

/// Adds what only the daemon knows.
Json with_live_state(Json shown, const Incident& incident, const Context& context) {
  if (context.live == nullptr) return shown;
  const MutedBy* muted = incident.resolved_at ? nullptr : find_in(context.live->muted_incidents, incident.id);
  shown.update({{"muted", muted != nullptr}, {"muted_by", muted == nullptr ? Json() : Json(*muted)}});
  return shown;
}

std::vector<std::string> recovered_targets(const Incident& incident, const Snapshot& live) {
  std::vector<std::string> names;
  // A server that accepts a compromised key is up all along.
  const bool of_failures =
      incident.finding.subject.scope != Scope::target && incident.finding.cause != Cause::compromised_key_trusted;
  for (const auto& target : live.targets) {
    const std::string& name = target->settings->name;
    const bool well =
        incident.is_group() ? !incident.members.contains(name) : of_failures && target->health.state == TargetState::up;
    if (well && !incident.spiking.contains(name) && !incident.resolved_at && incident.targets.contains(name))
      names.push_back(name);
  }
  return names;
}

Timeline whole_timeline(storage::Database& database, const Incident& incident) {
  Timeline timeline = storage::load_timeline(database, incident.id);
  if (incident.finding.subject.scope != Scope::issuer) return timeline;
  const Timeline actions = storage::load_key_actions(database, incident.finding.subject.owner, incident.opened_at - 1h,
                                                     incident.resolved_at.value_or(Time::max()), 100);
  timeline.insert(timeline.end(), actions.begin(), actions.end());
  std::stable_sort(timeline.begin(), timeline.end(),
                   [](const auto& one, const auto& other) { return one.at < other.at; });
  return timeline;
}

storage::IncidentFilter read_incident_filter(Parameters& given) {
  constexpr std::size_t most_words = 20;
  const std::string state = given.choice("state", {"open", "resolved"});
  storage::IncidentFilter filter{.open = state.empty() ? std::nullopt : std::optional(state == "open"),
                                 .before = given.number("before", std::numeric_limits<std::int64_t>::max(), 1),
                                 .cause = given.named<Cause>("cause"),
                                 .severity = given.named<Severity>("severity"),
                                 .since = given.time("since").value_or(Time::min()),
                                 .until = given.time("until").value_or(Time::max()),
                                 .target = given.text("target"),
                                 .words = split(lower(given.text("q")), " ")};
  if (filter.words.size() > most_words) given.complain(fmt::format("q takes at most {} words", most_words));
  return filter;
}

}  // namespace

Outcome list_incidents(Parameters& given, Context& context) {
  storage::IncidentFilter filter = read_incident_filter(given);
  const std::int64_t limit = std::min<std::int64_t>(given.number("limit", 100, 1), 1000);
  const std::string sort = given.choice("sort", {"urgency", "resolution"});
  const std::int64_t offset = given.number("offset", 0, 0);
  if (!sort.empty() && filter.open != (sort == "urgency"))
    given.complain("sort=urgency needs state=open, and sort=resolution needs state=resolved");
  if (sort.empty() && offset > 0) given.complain("offset needs sort; without that, page by before");
  if (const auto complaint = given.complaint()) return error_outcome(400, *complaint);

  filter.limit = filter.open == true ? -1 : limit + 1;
  filter.by_resolution = sort == "resolution";
  filter.offset = filter.by_resolution ? offset : 0;
  auto incidents = newest_matches(filter, context);
  const Json total = filter.open == true ? Json(incidents.size()) : Json();
  if (sort == "urgency") {
    std::sort(incidents.begin(), incidents.end(), more_urgent);
    incidents.erase(incidents.begin(), incidents.begin() + std::min(offset, std::ssize(incidents)));
  } else if (filter.by_resolution) {
    std::stable_sort(incidents.begin(), incidents.end(),
                     [](const auto& one, const auto& other) { return one->resolved_at > other->resolved_at; });
  }
  Json page = Json::array();
  for (const auto& incident : incidents) {
    if (std::ssize(page) < limit) page.push_back(with_live_state(public_json(*incident), *incident, context));
  }
  const bool more = incidents.size() > page.size();
  const Json next = more && sort.empty() ? page.back()["id"] : Json();
  return {200, {{"incidents", std::move(page)}, {"next_before", next}, {"more", more}, {"total", total}}};
}

std::optional<Incident> latest_incident(Context& context, std::int64_t id) {
  auto incident = storage::find_incident(context.database(), id);
  if (context.live != nullptr && !(incident && incident->resolved_at)) {
    for (const auto& open : context.live->open_incidents) {
      if (open->id == id) incident = *open;
    }
  }
  return incident;
}

Outcome show_incident(Parameters& given, Context& context) {
  const auto incident = latest_incident(context, given.id);
  if (!incident) return error_outcome(404, "there is no such incident");
  Json shown =
      with_live_state(public_json(*incident, whole_timeline(context.database(), *incident)), *incident, context);
  if (context.live != nullptr) shown["recovered_targets"] = recovered_targets(*incident, *context.live);
  shown["spiking_targets"] = incident->spiking;
  return {200, std::move(shown)};
}

Outcome acknowledge_incident(Parameters& given, Context& context) {
  const Author author = given.author();
  if (const auto complaint = given.complaint()) return error_outcome(400, *complaint);
  if (storage::acknowledge(context.database(), given.id, wall_now(), attribution(author.by, author.comment)))
    return {200, {{"id", given.id}, {"acknowledged", true}}};
  return error_outcome(storage::find_incident(context.database(), given.id) ? 409 : 404,
                       fmt::format("there is no open incident {}", given.id));
}

}  // namespace mcpcanary::control
