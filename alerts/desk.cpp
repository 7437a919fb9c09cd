#include "alerts/desk.hpp"

#include <spdlog/spdlog.h>
#include <boost/asio/post.hpp>

#include "base/crypto.hpp"

namespace mcpcanary {
namespace {

void log_news(const Incident& incident, const Timeline& entries) {
  const auto level = incident.finding.severity == Severity::critical ? spdlog::level::err : spdlog::level::warn;
  for (const auto& entry : entries) {
    if (entry.kind != "opened" && entry.kind != "escalated" && entry.kind != "resolved") continue;
    spdlog::log(entry.kind == "resolved" ? spdlog::level::info : level, "incident {} {} ({}): {}", incident.id,
                entry.kind, name_of(incident.finding.cause), entry.message);
  }
}

}  // namespace

Desk::Desk(http::Client& http, storage::Writer& writer, IncidentBook book,
           std::function<Audience(const Subject&)> audience_of)
    : http_(http),
      writer_(writer),
      book_(std::move(book)),
      audience_of_(std::move(audience_of)),
      next_flush_(http.loop()),
      ticker_(http.loop()) {
  for (const auto& open : book_.open())
    snapshots_[open.second.incident.id] = std::make_shared<Incident>(open.second.incident);
  ticker_.repeat(500ms, [this] { tick(); });
}

void Desk::configure(std::shared_ptr<const Settings> settings) {
  settings_ = std::move(settings);
  auto earlier = std::exchange(couriers_, {});
  const std::string& link = settings_->external_url.text;
  for (const ReceiverSettings& receiver : settings_->receivers) {
    auto& courier = couriers_[receiver.name] = std::move(earlier[receiver.name]);
    if (!courier) courier = std::make_shared<Courier>(http_, std::bind_front(&Desk::record_delivery, this));
    courier->configure(receiver, link.empty() ? link : without_trailing_slash(link) + "/");
  }
  for (const auto& [name, courier] : earlier) {
    if (courier) courier->retire();
  }
}

void Desk::resume(std::vector<Notification> outbox) {
  for (Notification& notification : outbox) dispatch(std::move(notification));
}

void Desk::apply(const Controls& controls) {
  silences_ = controls.silences;
  for (auto& [subject, entry] : book_.open()) {
    const auto acknowledged = controls.acknowledged.find(entry.incident.id);
    if (acknowledged == controls.acknowledged.end() || entry.incident.acknowledged_at) continue;
    entry.incident.acknowledged_at = acknowledged->second;
    entry.changed = true;
  }
  flush_soon();
}

void Desk::report(Finding finding, const std::function<Timeline()>& background) {
  const auto override_from = [&](const SeverityOverrides& overrides) {
    if (overrides.contains(finding.cause)) finding.severity = overrides.at(finding.cause);
  };
  override_from(settings_->severity);
  const Subject subject = finding.subject;
  if (subject.scope == Scope::target) {
    for (const TargetSettings* target : audience_of_(subject)) {
      override_from(target->severity);
      finding.labels = target->labels;
    }
  }
  const Time now = wall_now();
  if (book_.report(std::move(finding), now, background)) flush_soon();
  if (subject.scope == Scope::target) book_.add_target(subject, subject.owner, now);
}

void Desk::recover(const Subject& subject, const std::string& resolution) {
  book_.recover(subject, resolution, wall_now());
  if (book_.has_resolved()) flush_soon();
}

void Desk::close(const Subject& subject, const std::string& resolution) {
  book_.close(subject, resolution, wall_now());
  if (book_.has_resolved()) flush_soon();
}

void Desk::flush_soon() {
  // A flush looks at every open incident, so in a storm the changes share one.
  if (!next_flush_.is_set()) next_flush_.set_in(book_.open().size() < 100 ? 0ms : 100ms, [this] { flush(); });
}

void Desk::tick() {
  book_.tick(wall_now());
  flush();
  refresh_receivers();
}

void Desk::flush() {
  const Time now = wall_now();
  const auto mutes = mutes_in_force(silences_, settings_->maintenance, now);
  for (auto& entry : book_.take_resolved()) {
    flush_entry(entry, mutes, now);
    snapshots_.erase(entry.incident.id);
    muted_.erase(entry.incident.id);
  }
  for (auto& open : book_.open()) flush_entry(open.second, mutes, now);
}

std::vector<Notification> Desk::notifications_due(IncidentBook::Entry& entry, const std::vector<const Matcher*>& mutes,
                                                  Time now) {
  Incident& incident = entry.incident;
  std::vector<Notification> due;
  for (const ReceiverSettings& receiver : settings_->receivers) {
    const bool reminds = kind_of(receiver.type).wants_reminders && !entry.quiet_since;
    const auto event = event_due(incident, receiver.name, reminds ? settings_->reminder_interval : 0s, now);
    const bool notice_in_chat =
        incident.finding.cause == Cause::tools_changed && kind_of(receiver.type).batching == Batching::digest;
    if (!event || (event == Event::resolved && notice_in_chat)) continue;
    // Whoever was told of an incident hears of its end, or a pager would stay open for ever.
    if (event != Event::resolved) {
      const Audience audience = audience_of_(incident.finding.subject);
      if (event == Event::opened && !routes_to(receiver, incident, audience)) continue;
      if (std::any_of(mutes.begin(), mutes.end(),
                      [&](const Matcher* mute) { return covers(*mute, incident, audience); })) {
        if (muted_.insert(incident.id).second)
          book_.note(incident.finding.subject,
                     {now, "muted", "A silence or maintenance window mutes its notifications"});
        continue;
      }
    }
    const auto told = incident.told.find(receiver.name);
    due.push_back({"msg_" + random_id(), receiver.name, *event, now, nullptr,
                   told == incident.told.end() ? std::nullopt : std::optional(told->second)});
    incident.told[receiver.name] = Told::of(incident.finding, now);
  }
  return due;
}

void Desk::flush_entry(IncidentBook::Entry& entry, const std::vector<const Matcher*>& mutes, Time now) {
  auto due = notifications_due(entry, mutes, now);
  if (!std::exchange(entry.changed, false) && due.empty()) return;
  const auto snapshot = snapshots_[entry.incident.id] = std::make_shared<Incident>(entry.incident);
  for (Notification& notification : due) notification.incident = snapshot;
  log_news(*snapshot, entry.unsaved_timeline);

  auto store = [snapshot, due, timeline = std::exchange(entry.unsaved_timeline, {})](storage::Database& database) {
    storage::save_incident(database, *snapshot);
    storage::append_timeline(database, snapshot->id, timeline);
    for (const Notification& notification : due) storage::enqueue(database, notification);
  };
  ++committing_;
  writer_.write(std::move(store), [this, &loop = http_.loop(), due] {
    asio::post(loop, [this, due] {
      --committing_;
      resume(due);
    });
  });
}

void Desk::dispatch(Notification notification) {
  if (const auto courier = couriers_.find(notification.receiver); courier != couriers_.end()) {
    return courier->second->add(std::move(notification));
  }
  const std::string news = fmt::format("{} could not be told '{}': it is no longer configured", notification.receiver,
                                       name_of(notification.event));
  spdlog::warn("incident {}: {}", notification.incident->id, news);
  record_delivery(notification, {wall_now(), "delivery_failed", news}, true);
}

void Desk::refresh_receivers() {
  for (const auto& [name, courier] : couriers_) {
    const Duration period = kind_of(courier->settings().type).refresh;
    if (period == 0s || committing_ > 0 || !courier->idle() || steady_now() < refresh_due_[name]) continue;
    refresh_due_[name] = steady_now() + period;
    for (const auto& [id, incident] : snapshots_) {
      const auto told = incident->told.find(name);
      if (told != incident->told.end()) courier->add({"", name, Event::reminder, wall_now(), incident, told->second});
    }
  }
}

void Desk::record_delivery(const Notification& notification, TimelineEntry entry, bool done) {
  if (notification.id.empty()) return;
  writer_.write([id = notification.id, incident = notification.incident->id, entry = std::move(entry),
                 done](storage::Database& database) {
    storage::append_timeline(database, incident, {entry});
    if (done) storage::dequeue(database, id);
  });
}

std::vector<std::shared_ptr<const Incident>> Desk::open_incidents() const {
  std::vector<std::shared_ptr<const Incident>> incidents;
  incidents.reserve(snapshots_.size());
  for (const auto& snapshot : snapshots_) incidents.push_back(snapshot.second);
  return incidents;
}

std::vector<ReceiverStatus> Desk::receivers() const {
  std::vector<ReceiverStatus> statuses;
  statuses.reserve(couriers_.size());
  for (const auto& courier : couriers_) statuses.push_back(courier.second->status());
  return statuses;
}

bool Desk::delivering() const {
  return committing_ > 0 || std::any_of(couriers_.begin(), couriers_.end(),
                                        [](const auto& courier) { return courier.second->making_progress(); });
}

}  // namespace mcpcanary
