#include "alerts/notifier.hpp"

#include <spdlog/spdlog.h>

#include "base/crypto.hpp"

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

}  // namespace

Notifier::Notifier(http::Client& http, storage::Writer& writer, const std::vector<Incident>& open,
                   std::function<Audience(const Subject&)> audience_of)
    : http_(http), writer_(writer), audience_of_(std::move(audience_of)) {
  for (const Incident& incident : open) open_[incident.id].incident = std::make_shared<Incident>(incident);
}

void Notifier::configure(std::shared_ptr<const Settings> settings) {
  settings_ = std::move(settings);
  auto earlier = std::exchange(queues_, {});
  const std::string& link = settings_->external_url.text;
  for (const ReceiverSettings& receiver : settings_->receivers) {
    auto& queue = queues_[receiver.name] = std::move(earlier[receiver.name]);
    if (!queue) queue = std::make_shared<DeliveryQueue>(http_, std::bind_front(&Notifier::record_delivery, this));
    queue->configure(receiver, link.empty() ? link : without_trailing_slash(link) + "/");
  }
  for (const auto& [name, queue] : earlier) {
    if (queue) queue->retire();
  }
}

void Notifier::deliver(std::vector<Notification> stored) {
  for (Notification& notification : stored) {
    if (const auto queue = queues_.find(notification.receiver); queue != queues_.end()) {
      queue->second->add(std::move(notification));
      continue;
    }
    const std::string message = fmt::format("{} could not be told '{}': it is no longer configured",
                                            notification.receiver, name_of(notification.event));
    spdlog::warn("incident {}: {}", notification.incident->id, message);
    record_delivery(notification, {wall_now(), EntryKind::delivery_failed, message}, true);
  }
}

void Notifier::apply(const Controls& controls) {
  silences_ = controls.silences;
  for (const auto& [id, when] : controls.acknowledged) {
    const auto entry = open_.find(id);
    if (entry == open_.end() || entry->second.incident->acknowledged_at) continue;
    const auto acknowledged = std::make_shared<Incident>(*entry->second.incident);
    acknowledged->acknowledged_at = when;
    entry->second.incident = acknowledged;
  }
}

void Notifier::update(std::vector<IncidentChange> changes) {
  if (changes.empty() && open_.empty()) return;
  const Time now = wall_now();
  const auto mutes = mutes_in_force(silences_, settings_->maintenance, now);
  for (IncidentChange& change : changes) {
    const std::int64_t id = change.incident.id;
    Entry& entry = open_[id];
    if (entry.incident) {
      change.incident.notified = entry.incident->notified;
      change.incident.acknowledged_at = entry.incident->acknowledged_at;
    }
    entry.incident = std::make_shared<Incident>(std::move(change.incident));
    entry.unsaved_timeline = std::move(change.new_entries);
    entry.unsaved = true;
    entry.damped = change.damped;
    if (!entry.incident->resolved_at) continue;
    store_and_notify(entry, mutes, now);
    open_.erase(id);
  }
  for (auto& entry : open_) store_and_notify(entry.second, mutes, now);
}

std::vector<Notification> Notifier::notifications_due(Entry& entry, const std::vector<const Matcher*>& mutes,
                                                      Time now) {
  const Incident& incident = *entry.incident;
  std::vector<Notification> due;
  for (const ReceiverSettings& receiver : settings_->receivers) {
    const bool reminds = kind_of(receiver.type).wants_reminders && !entry.damped;
    const auto event = event_due(incident, receiver.name, reminds ? settings_->reminder_interval : 0s, now);
    const bool notice_in_chat =
        incident.finding.cause == Cause::tools_changed && kind_of(receiver.type).batching == Batching::digest;
    if (!event || (event == Event::resolved && notice_in_chat)) continue;
    // Whoever was told of an incident hears of its end, or a pager would stay open for ever.
    if (event != Event::resolved) {
      const Audience audience = audience_of_(incident.finding.subject);
      if (event == Event::opened && !routes_to(receiver, incident, audience)) continue;
      const auto mutes_it = [&](const Matcher* mute) { return covers(*mute, incident, audience); };
      if (std::any_of(mutes.begin(), mutes.end(), mutes_it)) {
        if (std::exchange(entry.noted_as_muted, true)) continue;
        entry.unsaved_timeline.push_back(
            {now, EntryKind::muted, "A silence or maintenance window mutes its notifications"});
        entry.unsaved = true;
        continue;
      }
    }
    const auto earlier = incident.notified.find(receiver.name);
    due.push_back({"msg_" + random_id(), receiver.name, *event, now, nullptr,
                   earlier == incident.notified.end() ? std::nullopt : std::optional(earlier->second)});
  }
  return due;
}

void Notifier::store_and_notify(Entry& entry, const std::vector<const Matcher*>& mutes, Time now) {
  auto due = notifications_due(entry, mutes, now);
  if (!std::exchange(entry.unsaved, false) && due.empty()) return;
  if (!due.empty()) {
    const auto notified = std::make_shared<Incident>(*entry.incident);
    for (Notification& notification : due) {
      notified->notified[notification.receiver] = Notified::of(notified->finding, now);
      notification.incident = notified;
    }
    entry.incident = notified;
  }
  log_entries(*entry.incident, entry.unsaved_timeline);
  auto store = [incident = entry.incident, due,
                timeline = std::exchange(entry.unsaved_timeline, {})](storage::Database& database) {
    storage::save_incident(database, *incident);
    storage::append_timeline(database, incident->id, timeline);
    for (const Notification& notification : due) storage::enqueue(database, notification);
  };
  ++committing_;
  writer_.write(std::move(store), [this, due] {
    --committing_;
    deliver(due);
  });
}

void Notifier::refresh_receivers() {
  for (const auto& [name, queue] : queues_) {
    const Duration period = kind_of(queue->settings().type).refresh;
    if (period == 0s || committing_ > 0 || !queue->idle() || steady_now() < refresh_due_[name]) continue;
    refresh_due_[name] = steady_now() + period;
    for (const auto& [id, entry] : open_) {
      const auto earlier = entry.incident->notified.find(name);
      if (earlier == entry.incident->notified.end()) continue;
      queue->add({"", name, Event::reminder, wall_now(), entry.incident, earlier->second});
    }
  }
}

void Notifier::record_delivery(const Notification& notification, TimelineEntry entry, bool done) {
  if (notification.id.empty()) return;
  writer_.write([id = notification.id, incident = notification.incident->id, entry = std::move(entry),
                 done](storage::Database& database) {
    storage::append_timeline(database, incident, {entry});
    if (done) storage::dequeue(database, id);
  });
}

std::vector<std::shared_ptr<const Incident>> Notifier::open_incidents() const {
  std::vector<std::shared_ptr<const Incident>> incidents;
  incidents.reserve(open_.size());
  for (const auto& entry : open_) incidents.push_back(entry.second.incident);
  return incidents;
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
