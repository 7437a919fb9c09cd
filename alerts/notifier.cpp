#include "alerts/notifier.hpp"

#include <spdlog/spdlog.h>

#include "alerts/notification.hpp"

namespace mcpcanary {
namespace {

void log_entries(const Incident& incident, const Timeline& entries) {
  const auto level = incident.finding.severity == Severity::critical ? spdlog::level::err : spdlog::level::warn;
  for (const auto& entry : entries) {
    const bool resolved = entry.kind == EntryKind::resolved;
    if (!resolved && entry.kind != EntryKind::opened && entry.kind != EntryKind::escalated) continue;
    spdlog::log(resolved ? spdlog::level::info : level, "incident {} {} ({}): {}", incident.id, name_of(entry.kind),
                name_of(incident.finding.cause), entry.message);
  }
}

DeliveryQueue::Journal journal_in(storage::Writer& writer) {
  return {[&writer](const Notification& notification) {
            writer.write([notification](storage::Database& database) { storage::enqueue(database, notification); });
          },
          [&writer](const Notification& notification) {
            writer.write([id = notification.id](storage::Database& database) { storage::dequeue(database, id); });
          },
          [&writer](const Notification& notification, TimelineEntry entry) {
            writer.write([incident = notification.incident->id, entry = std::move(entry)](storage::Database& database) {
              storage::append_timeline(database, incident, {entry});
            });
          }};
}

/// Ends any acknowledgement, and makes every pager ring.
void raise_alarm(Incident& incident, Timeline& timeline, const std::string& why, Time now) {
  ++incident.alarms;
  if (std::exchange(incident.acknowledged_at, std::nullopt))
    timeline.push_back({now, EntryKind::updated, "The acknowledgement no longer holds, since " + why});
}

}  // namespace

Notifier::Notifier(http::Client& http, storage::Writer& writer, const std::vector<Incident>& stored,
                   Relations relations)
    : http_(http), writer_(writer), journal_(journal_in(writer)), relations_(std::move(relations)) {
  for (const Incident& incident : stored) {
    if (!incident.resolved_at) open_[incident.id].incident = std::make_shared<Incident>(incident);
  }
}

void Notifier::configure(std::shared_ptr<const Settings> settings) {
  settings_ = std::move(settings);
  reroute();
  auto earlier = std::exchange(queues_, {});
  const Links links = Links::of(*settings_, port_);
  for (const ReceiverSettings& receiver : settings_->receivers) {
    auto& queue = queues_[receiver.name] = std::move(earlier[receiver.name]);
    if (!queue) queue = std::make_shared<DeliveryQueue>(http_, journal_);
    queue->configure(receiver, links);
  }
  for (const auto& [name, queue] : earlier) {
    if (queue) queue->retire();
  }
}

void Notifier::set_port(std::uint16_t port) {
  port_ = port;
  configure(settings_);
}

void Notifier::deliver(std::vector<Notification> stored, bool from_earlier_run) {
  for (Notification& notification : stored) {
    if (const auto queue = queues_.find(notification.receiver); queue != queues_.end()) {
      queue->second->add(std::move(notification), from_earlier_run);
      continue;
    }
    const std::string message = fmt::format("{} could not be told '{}': it is no longer configured",
                                            notification.receiver, name_of(notification.event));
    spdlog::warn("incident {}: {}", notification.incident->id, message);
    journal_.note(notification, {wall_now(), EntryKind::delivery_failed, message});
    journal_.dequeue(notification);
  }
}

std::map<std::int64_t, Time> Notifier::apply(const Controls& controls) {
  silences_ = controls.silences;
  reroute();
  std::map<std::int64_t, Time> holding;
  for (const auto& [id, given] : controls.acknowledged) {
    const auto entry = open_.find(id);
    // The database may have been read just before an alarm cleared the acknowledgement there.
    if (entry == open_.end() || given.alarms != entry->second.incident->alarms) continue;
    holding[id] = given.at;
    if (entry->second.incident->acknowledged_at) continue;
    const auto acknowledged = std::make_shared<Incident>(*entry->second.incident);
    acknowledged->acknowledged_at = given.at;
    entry->second.incident = acknowledged;
  }
  return holding;
}

void Notifier::store_all() {
  for (auto& entry : open_) entry.second.unsaved = true;
  for (const auto& queue : queues_) queue.second->store_all();
  reroute();
}

std::set<std::int64_t> Notifier::unchanged_but_due(const std::vector<const Matcher*>& mutes, Time now) {
  std::set<std::int64_t> due;
  const bool mutes_changed = std::exchange(mutes_, mutes) != mutes;
  if (std::exchange(reroute_, false) || mutes_changed) {
    for (const auto& entry : open_) due.insert(due.end(), entry.first);
  }
  while (!reminders_.empty() && reminders_.begin()->first <= now) {
    due.insert(reminders_.extract(reminders_.begin()).value().second);
  }
  return due;
}

// One that is overdue is muted, and goes out when the silences change.
void Notifier::schedule_reminder(Entry& entry, Time now) {
  reminders_.erase({std::exchange(entry.next_reminder, Time::max()), entry.incident->id});
  for (const auto& [receiver, told] : entry.incident->notified) {
    const Time due = told.at + settings_->reminder_interval;
    if (due > now && !entry.incident->resolved_at) entry.next_reminder = std::min(entry.next_reminder, due);
  }
  if (entry.next_reminder != Time::max()) reminders_.emplace(entry.next_reminder, entry.incident->id);
}

void Notifier::update(std::vector<IncidentChange> changes) {
  if (changes.empty() && open_.empty()) return;
  const Time now = wall_now();
  const auto mutes = mutes_in_force(silences_, settings_->maintenance, now);
  std::set<std::int64_t> due = unchanged_but_due(mutes, now);
  std::vector<Entry> merged;
  for (IncidentChange& change : changes) {
    const std::int64_t id = change.incident.id;
    Entry& entry = open_[id];
    adopt(entry, std::move(change), mutes, now);
    due.insert(id);
    if (!entry.incident->resolved_at) continue;
    schedule_reminder(entry, now);
    entry.incident->merged_into ? merged.push_back(std::move(entry)) : store_and_notify(entry, mutes, now);
    open_.erase(id);
  }
  for (const Entry& entry : merged) note_merge(*entry.incident, due, now);
  for (const std::int64_t id : due) {
    const auto entry = open_.find(id);
    if (entry == open_.end()) continue;
    store_and_notify(entry->second, mutes, now);
    schedule_reminder(entry->second, now);
  }
  // Their ends follow the opening of the incident that goes on, so that a pager is never clear in between.
  for (Entry& entry : merged) store_and_notify(entry, mutes, now);
}

void Notifier::adopt(Entry& entry, IncidentChange change, const std::vector<const Matcher*>& mutes, Time now) const {
  Incident& incident = change.incident;
  const bool goes_on = !incident.resolved_at && !(incident.is_group() && incident.members.empty());
  // What has ended, or has no member left, keeps the owner that it had.
  if (!goes_on && entry.incident) {
    incident.owned = entry.incident->owned;
    if (incident.is_routed_as_shared()) incident.finding.labels = entry.incident->finding.labels;
  } else {
    add_owner(incident);
  }
  if (const auto& known = entry.incident) {
    incident.notified = known->notified;
    incident.acknowledged_at = known->acknowledged_at;
    incident.alarms = known->alarms;
    incident.target_details = known->target_details;
    if (goes_on && incident.finding.severity > known->finding.severity) {
      raise_alarm(incident, change.new_entries, "it is now " + name_of(incident.finding.severity), now);
    } else if (goes_on && muted_by(*known, mutes) && !muted_by(incident, mutes)) {
      raise_alarm(incident, change.new_entries, "it has outgrown its silence", now);
    }
  }
  add_target_details(incident);
  add_targets_at_risk(incident);
  entry.incident = std::make_shared<Incident>(std::move(incident));
  entry.unsaved_timeline = std::move(change.new_entries);
  entry.unsaved = true;
}

void Notifier::note_merge(const Incident& merged, std::set<std::int64_t>& due, Time now) {
  const auto found = open_.find(merged.merged_into.value_or(0));
  const bool still_rings =
      merged.finding.severity == Severity::critical && !merged.acknowledged_at && !merged.notified.empty();
  if (found == open_.end() || !found->second.incident->acknowledged_at || !still_rings) return;
  Entry& entry = found->second;
  const auto successor = std::make_shared<Incident>(*entry.incident);
  raise_alarm(*successor, entry.unsaved_timeline, fmt::format("it has taken in incident {}", merged.id), now);
  entry.incident = successor;
  entry.unsaved = true;
  due.insert(successor->id);
}

Responsibility Notifier::responsibility_of(const Incident& incident) const {
  const Subject& subject = incident.finding.subject;
  if (!incident.is_group())
    return responsibility_for(incident.finding, relations_.audience_of(subject), relations_.credentials_of(subject),
                              *settings_);
  Audience members;
  for (const auto& member : incident.members)
    std::ranges::copy(relations_.audience_of({Scope::target, member.first}), std::back_inserter(members));
  // A sign-in leads to its issuer whether or not the target uses one of that issuer's credentials.
  std::vector<std::string> credentials = relations_.credentials_of(subject);
  for (const auto& [name, credential] : settings_->credentials) {
    if (subject.scope == Scope::origin &&
        without_trailing_slash(credential->issuer.text) == without_trailing_slash(subject.owner))
      credentials.push_back(name);
  }
  return responsibility_for(incident.finding, std::move(members), credentials, *settings_);
}

void Notifier::add_owner(Incident& incident) const {
  const Scope scope = incident.finding.subject.scope;
  incident.owned = false;
  if (scope == Scope::target || (incident.is_group() && !incident.finding.issuers_doing)) return;
  const Responsibility responsibility = responsibility_of(incident);
  incident.owned = incident.is_group() && !responsibility.owners.empty() && responsibility.alerted.empty();
  if (incident.is_routed_as_shared()) incident.finding.labels = responsibility.common_labels(scope);
}

void Notifier::add_target_details(Incident& incident) const {
  constexpr std::size_t most = 10;
  const auto add = [&](const std::string& name) {
    const bool has_room = incident.target_details.size() < most || incident.target_details.contains(name);
    for (const TargetSettings* target : has_room ? relations_.audience_of({Scope::target, name}) : Audience())
      incident.target_details[name] = {target->url.shown(), target->labels};
  };
  if (incident.finding.subject.scope == Scope::target) add(incident.finding.subject.owner);
  std::for_each_n(incident.targets.begin(), std::min(most, incident.targets.size()), add);
}

void Notifier::add_targets_at_risk(Incident& incident) const {
  const Subject& subject = incident.finding.subject;
  const bool shared = subject.scope == Scope::issuer || subject.scope == Scope::credential;
  incident.at_risk.clear();
  if (!shared || incident.is_group() || info_of(incident.finding.cause).family == Family::advance_warning) return;
  for (const TargetSettings* target : relations_.audience_of(subject)) {
    if (!incident.targets.contains(target->name)) incident.at_risk.insert(target->name);
  }
}

Notified Notifier::state_for(const ReceiverSettings& receiver, const Incident& incident,
                             const std::vector<const Matcher*>& mutes, Time now) const {
  const auto earlier = incident.notified.find(receiver.name);
  const Notified unknown;
  const Notified& before = earlier == incident.notified.end() ? unknown : earlier->second;
  Notified state = Notified::of(incident.finding, now);
  const bool rings_again =
      kind_of(receiver.type).keeps_acknowledgements && &before != &unknown && incident.alarms > before.alarms;
  state.alarms = incident.alarms;
  state.replacements = before.replacements + (rings_again ? 1 : 0);
  state.acknowledged = before.acknowledged && !rings_again;
  state.knows_impact = incident.impact.has_value();
  if (kind_of(receiver.type).lists_members && incident.is_routed_by_member()) {
    for (const auto& member : incident.members) {
      if (hears_of(receiver, incident, member, mutes)) state.members.insert(state.members.end(), member);
    }
  }
  if (kind_of(receiver.type).lists_members && incident.is_routed_as_shared())
    state.routes = routes_of(receiver, incident, responsibility_of(incident), mutes, before.routes);
  return state;
}

const Silence* Notifier::silence_with(const Matcher* mute) const {
  const auto found = std::ranges::find(silences_, mute, [](const Silence& silence) { return &silence.matcher; });
  return found == silences_.end() ? nullptr : &*found;
}

std::optional<MutedBy> Notifier::muted_by(const Incident& incident, const std::vector<const Matcher*>& mutes) const {
  const Matcher* mute =
      mutes.empty() ? nullptr : mute_of(incident, relations_.audience_of(incident.finding.subject), mutes);
  if (mute == nullptr) return std::nullopt;
  return silence_with(mute) == nullptr ? MutedBy::maintenance : MutedBy::silence;
}

std::string Notifier::describe_mute(const Matcher* mute) const {
  const Silence* silence = silence_with(mute);
  if (silence == nullptr) return "A silence or maintenance window mutes its notifications";
  return fmt::format(
      "Its notifications are muted by silence {}, added{}", silence->id,
      silence->by.empty() && silence->comment.empty() ? " earlier" : attribution(silence->by, silence->comment));
}

bool Notifier::may_tell(Entry& entry, const ReceiverSettings& receiver, Event event,
                        const std::vector<const Matcher*>& mutes, Time now) {
  const Incident& incident = *entry.incident;
  const Audience audience = relations_.audience_of(incident.finding.subject);
  const auto routed = [&](const auto& member) { return routes_to(receiver, member); };
  if (event == Event::opened &&
      !(incident.is_routed_by_member() ? std::any_of(incident.members.begin(), incident.members.end(), routed)
                                       : routes_to(receiver, incident.finding, responsibility_of(incident)))) {
    return false;
  }
  const auto heard = [&](const auto& member) { return hears_of(receiver, incident, member, mutes); };
  const bool muted = incident.is_routed_by_member()
                         ? std::none_of(incident.members.begin(), incident.members.end(), heard)
                         : entry.muted.has_value();
  if (muted && !std::exchange(entry.noted_as_muted, true)) {
    entry.unsaved_timeline.push_back({now, EntryKind::muted, describe_mute(mute_of(incident, audience, mutes))});
    entry.unsaved = true;
  }
  return !muted;
}

bool Notifier::lives_on(const Incident& incident, const std::string& receiver) const {
  const auto group = open_.find(incident.merged_into.value_or(0));
  if (group == open_.end() || !group->second.incident->notified.contains(receiver)) return false;
  const Members& members = group->second.incident->notified.at(receiver).members;
  const Notified& told = incident.notified.at(receiver);
  const auto member = members.find(told.subject.owner);
  return member != members.end() && member->second == Member{told.cause, told.severity, told.issuer, told.labels};
}

std::vector<Notifier::News> Notifier::news_due(Entry& entry, const std::vector<const Matcher*>& mutes, Time now) {
  const Incident& incident = *entry.incident;
  std::vector<News> due;
  for (const ReceiverSettings& receiver : settings_->receivers) {
    const ReceiverKind& kind = kind_of(receiver.type);
    auto event = event_due(incident, receiver.name,
                           kind.wants_reminders && !incident.damped ? settings_->reminder_interval : 0s, now);
    const bool held_back = event && event != Event::resolved && !may_tell(entry, receiver, *event, mutes, now);
    if (held_back && !kind.keeps_acknowledgements) continue;
    // Whoever was told of an incident hears of its end, or a pager would stay open for ever.
    const bool notice_in_chat = incident.finding.cause == Cause::tools_changed && kind.batching == Batching::digest;
    if (event == Event::resolved && (notice_in_chat || (kind.lists_members && lives_on(incident, receiver.name))))
      continue;
    Notified state = state_for(receiver, incident, mutes, now);
    if (!event || held_back) event = follow_up_due(incident, receiver, state);
    if (!event || (event == Event::impact && entry.muted)) continue;
    if (event == Event::acknowledged) {
      state = incident.notified.at(receiver.name);
      state.acknowledged = true;
    }
    due.push_back({receiver.name, *event, std::move(state)});
  }
  return due;
}

void Notifier::store_and_notify(Entry& entry, const std::vector<const Matcher*>& mutes, Time now) {
  entry.muted = muted_by(*entry.incident, mutes);
  auto news = news_due(entry, mutes, now);
  if (!std::exchange(entry.unsaved, false) && news.empty()) return;

  std::vector<Notification> due;
  if (!news.empty()) {
    const auto notified = std::make_shared<Incident>(*entry.incident);
    for (News& one : news) {
      const ReceiverKind& kind = kind_of(queues_.at(one.receiver)->settings().type);
      due.push_back(notification_of(*entry.incident, one.receiver, kind, one.event, one.state, now));
      notified->notified[one.receiver] = std::move(one.state);
    }
    entry.incident = notified;
    // A pager that has only now been told must hear of an earlier acknowledgement next.
    if (notified->acknowledged_at && !notified->resolved_at) reminders_.emplace(now, notified->id);
  }
  log_entries(*entry.incident, entry.unsaved_timeline);
  auto save = [incident = entry.incident](storage::Database& database) { storage::save_incident(database, *incident); };
  auto add = [id = entry.incident->id, due,
              timeline = std::exchange(entry.unsaved_timeline, {})](storage::Database& database) {
    storage::append_timeline(database, id, timeline);
    for (const Notification& notification : due) storage::enqueue(database, notification);
  };
  ++committing_;
  writer_.write(entry.incident->id, std::move(save), std::move(add), [this, due] {
    --committing_;
    deliver(due);
  });
}

void Notifier::refresh_receivers() {
  for (const auto& [name, queue] : queues_) {
    const Duration period = kind_of(queue->settings().type).refresh;
    if (period == 0s || steady_now() < refresh_due_[name]) continue;
    refresh_due_[name] = steady_now() + period;
    for (const auto& [id, entry] : open_) {
      const auto earlier = entry.incident->notified.find(name);
      if (earlier != entry.incident->notified.end()) queue->refresh(entry.incident, earlier->second);
    }
  }
}

std::vector<std::shared_ptr<const Incident>> Notifier::open_incidents() const {
  std::vector<std::shared_ptr<const Incident>> incidents;
  incidents.reserve(open_.size());
  for (const auto& entry : open_) incidents.push_back(entry.second.incident);
  return incidents;
}

std::map<std::int64_t, MutedBy> Notifier::muted_incidents() const {
  std::map<std::int64_t, MutedBy> ids;
  for (const auto& [id, entry] : open_) {
    if (entry.muted) ids.emplace_hint(ids.end(), id, *entry.muted);
  }
  return ids;
}

std::vector<Matcher> Notifier::mutes() const {
  std::vector<Matcher> matchers;
  for (const Matcher* mute : mutes_in_force(silences_, settings_->maintenance, wall_now())) matchers.push_back(*mute);
  return matchers;
}

std::vector<ReceiverStatus> Notifier::receivers() const {
  std::vector<ReceiverStatus> statuses;
  statuses.reserve(queues_.size());
  for (const auto& queue : queues_) statuses.push_back(queue.second->status());
  return statuses;
}

bool Notifier::delivering() const {
  return committing_ > 0 ||
         std::any_of(queues_.begin(), queues_.end(), [](const auto& queue) { return queue.second->making_progress(); });
}

}  // namespace mcpcanary
