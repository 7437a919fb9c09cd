#include "alerts/delivery_queue.hpp"

#include <spdlog/spdlog.h>

#include "base/crypto.hpp"

namespace mcpcanary {
namespace {

constexpr std::size_t longest_queue = 50'000;
/// About 200 KB, well under the 1 MiB that nginx takes by default. A 413 halves it.
constexpr std::size_t most_alerts_in_a_request = 200;
constexpr Duration longest_wait = 7 * one_day;

std::string secret_stamps(const ReceiverSettings& receiver) {
  return file_stamp(receiver.url.file) + file_stamp(receiver.secret.file) + file_stamp(receiver.token.file);
}

}  // namespace

void DeliveryQueue::configure(const ReceiverSettings& settings, Links links) {
  links_ = std::move(links);
  const ReceiverSettings earlier = std::exchange(settings_, settings);
  const bool edited = earlier != settings;
  if (edited) clock_offset_.reset();
  alerts_in_a_request_ = most_alerts_in_a_request;
  if (earlier.type != settings.type) {
    alerts_ = {};
    for (const auto& [ticket, notification] : backlog_.waiting()) {
      if (kind_of(settings.type).batching == Batching::list) alerts_.add(ticket, notification);
    }
  }
  for (const auto& [recipient, queue] : recipients_) configure_recipient(recipient, *queue);
  // The new settings, or a new secret in its file, may be the repair, so the next try need not wait for the backoff.
  if (failures_ == 0 || (!edited && secret_stamps(settings_) == stamps_at_failure_)) return;
  not_before_ = Instant();
  send_soon();
}

void DeliveryQueue::add(Notification notification, bool may_have_arrived) {
  if (!notification.recipient.empty() && notification.recipient != only_recipient_) {
    DeliveryQueue& queue = queue_of(notification.recipient);
    return queue.add(std::move(notification));
  }
  // Targets' own incidents must not take the last place from a shared fault.
  const std::size_t room =
      notification.incident->finding.subject.scope == Scope::target ? longest_queue : 2 * longest_queue;
  if (backlog_.size() >= room) return give_up(notification, "its queue is full");
  const std::int64_t incident = notification.incident->id;
  if (may_have_arrived && notification.event == Event::opened) maybe_opened_.insert(incident);
  const auto ticket = backlog_.add(std::move(notification));
  if (kind_of(settings_.type).batching == Batching::list) alerts_.add(ticket, backlog_.waiting().at(ticket));
  drop_replaced();
  skip_if_ended(incident);
  send_soon();
}

void DeliveryQueue::refresh(const std::shared_ptr<const Incident>& incident, const Notified& told) {
  alerts_.refresh(incident, told);
  send_soon();
}

void DeliveryQueue::store_all() const {
  for (const auto& recipient : recipients_) recipient.second->store_all();
  for (const auto& waiting : backlog_.waiting()) journal_.enqueue(waiting.second);
}

void DeliveryQueue::retire() {
  retired_ = true;
  for (const auto& recipient : recipients_) recipient.second->retire();
  send_more();
}

ReceiverStatus DeliveryQueue::status() const {
  ReceiverStatus status = counts_;
  status.name = settings_.name;
  status.type = settings_.type;
  status.pending = backlog_.size();
  for (const auto& recipient : recipients_) {
    const ReceiverStatus own = recipient.second->status();
    status.pending += own.pending;
    status.retried += own.retried;
    status.failed += own.failed;
    if (status.last_error.empty() && own.pending > 0) status.last_error = own.last_error;
  }
  return status;
}

// Never at once, so that what is added at one moment is ranked together.
void DeliveryQueue::send_soon(Duration wait) {
  const Instant when = std::max(not_before_, steady_now() + wait);
  if (pause_.is_set() && pause_ends_ <= when) return;
  pause_ends_ = when;
  pause_.set(when, [this] { send_more(); });
}

void DeliveryQueue::send_more() {
  while (retired_ && in_flight_ == 0 && !backlog_.empty()) {
    give_up(backlog_.remove(backlog_.waiting().begin()->first), "it is no longer configured");
  }
  const ReceiverKind& kind = kind_of(settings_.type);
  // A receiver that is failing gets one request at a time.
  while (!retired_ && !(backlog_.empty() && alerts_.empty()) &&
         in_flight_ < (failures_ == 0 ? kind.most_in_flight : 1)) {
    if (steady_now() < not_before_) return send_soon();
    if (!start_request(kind)) return;
  }
}

bool DeliveryQueue::start_request(const ReceiverKind& kind) {
  SendPolicy::Step step = backlog_.empty() ? SendPolicy::Step() : policy_.next(backlog_, kind, wall_now());
  if (step.wait > 0s) send_soon(step.wait);
  auto chosen = kind.batching == Batching::list ? alerts_.select(step.send, alerts_in_a_request_)
                                                : PendingAlerts::Selection{.tickets = std::move(step.send)};
  if (chosen.tickets.empty() && chosen.alerts.empty()) return false;
  for (const auto ticket : chosen.tickets) backlog_.set_in_flight(ticket, true);
  ++in_flight_;
  http_.loop().spawn(send(std::move(chosen)), shared_from_this());
  return true;
}

Task<> DeliveryQueue::send(PendingAlerts::Selection chosen) {
  Parcel parcel{.alerts = std::move(chosen.alerts)};
  for (const auto ticket : chosen.tickets) parcel.batch.push_back(backlog_.waiting().at(ticket));
  const std::vector<Notification> batch = parcel.batch;
  std::vector<std::string> deferred;
  ReceiverSettings receiver = settings_;
  // An address that still waits for an earlier mail gets this one after that.
  for (const auto& [address, queue] : recipients_) {
    const auto is_it = [&address = address](const Mailbox& mailbox) { return mailbox.address == address; };
    if (!queue->backlog_.empty() && receiver.to.size() > 1 && std::erase_if(receiver.to, is_it) > 0)
      deferred.push_back(address);
  }
  const auto outcome = co_await deliver(http_, std::move(receiver), std::move(parcel), links_, clock_offset_);
  --in_flight_;
  for (const auto ticket : chosen.tickets) backlog_.set_in_flight(ticket, false);
  counts_.last_error = outcome ? "" : outcome.error().detail;
  if (outcome) {
    clock_offset_ = outcome->clock_offset;
    deferred.insert(deferred.end(), outcome->deferred.begin(), outcome->deferred.end());
  }
  const bool too_old = !batch.empty() && wall_now() - batch.front().created_at >= longest_wait;
  if (!outcome && outcome.error().too_large && chosen.places.size() > 1) {
    alerts_in_a_request_ = chosen.places.size() / 2;
  } else if (outcome || outcome.error().permanent || too_old) {
    policy_.record_sent(batch, wall_now());
    alerts_.remove(chosen);
    finish(chosen.tickets, outcome.has_value(), deferred);
  } else {
    retry_later(batch, outcome.error());
  }
  drop_replaced();
  for (const Notification& notification : batch) {
    const bool in_doubt = !outcome && !outcome.error().permanent && outcome.error().may_have_arrived;
    if (in_doubt && notification.event == Event::opened) maybe_opened_.insert(notification.incident->id);
    skip_if_ended(notification.incident->id);
  }
  if (backlog_.empty()) maybe_opened_.clear();
  send_more();
}

void DeliveryQueue::retry_later(const std::vector<Notification>& batch, const DeliveryFailure& failure) {
  ++counts_.retried;
  stamps_at_failure_ = secret_stamps(settings_);
  // Requests that were in flight together count as one failure.
  if ((failures_ == 0 || steady_now() >= not_before_) && ++failures_ == 1) {
    spdlog::warn("receiver {}: {}; will retry", settings_.name, failure.detail);
    const std::string message =
        fmt::format("{} cannot be reached, and will be tried again: {}", settings_.name, failure.detail);
    if (!batch.empty()) journal_.note(batch.front(), {wall_now(), EntryKind::delivery_delayed, message});
  }
  not_before_ = std::max(not_before_, steady_now() + retry_delay(failures_, failure.retry_after));
}

void DeliveryQueue::finish(const Tickets& tickets, bool delivered, const std::vector<std::string>& deferred) {
  failures_ = 0;
  not_before_ = std::max(not_before_, steady_now() + kind_of(settings_.type).spacing);
  for (const auto ticket : tickets) {
    if (delivered && alerts_.waits_for(ticket)) continue;
    alerts_.remove(ticket);
    const Notification notification = backlog_.remove(ticket);
    for (const std::string& recipient : deferred) {
      Notification copy = notification;
      copy.id += "_" + fingerprint(recipient).substr(0, 8);
      copy.recipient = recipient;
      journal_.enqueue(copy);
      add(std::move(copy));
    }
    if (!delivered) {
      give_up(notification, counts_.last_error);
      continue;
    }
    ++counts_.delivered;
    const std::string message = fmt::format("{} was told: {}", settings_.name, name_of(notification.event));
    journal_.note(notification, {wall_now(), EntryKind::delivered, message});
    journal_.dequeue(notification);
  }
}

DeliveryQueue& DeliveryQueue::queue_of(const std::string& recipient) {
  auto& queue = recipients_[recipient];
  if (queue) return *queue;
  queue = std::make_shared<DeliveryQueue>(http_, journal_);
  queue->only_recipient_ = recipient;
  configure_recipient(recipient, *queue);
  return *queue;
}

void DeliveryQueue::configure_recipient(const std::string& recipient, DeliveryQueue& queue) const {
  ReceiverSettings own = settings_;
  own.name += " (" + recipient + ")";
  std::erase_if(own.to, [&](const Mailbox& mailbox) { return mailbox.address != recipient; });
  queue.retired_ = retired_ || own.to.empty();
  queue.configure(own, links_);
  queue.send_soon();
}

void DeliveryQueue::drop_replaced() {
  if (in_flight_ > 0) return;
  for (const auto ticket : alerts_.take_replaced()) {
    if (!backlog_.waiting().contains(ticket)) continue;
    const Notification notification = backlog_.remove(ticket);
    // Each change of a large group would otherwise leave a line in its timeline.
    notification.event == Event::opened ? skip(notification, "later alerts had replaced it")
                                        : journal_.dequeue(notification);
  }
}

void DeliveryQueue::skip_if_ended(std::int64_t incident) {
  Tickets story = kind_of(settings_.type).pages ? backlog_.ended_story_of(incident) : Tickets();
  if (story.empty()) return;
  // The end rings nothing, and closes whatever has been opened or may have been.
  if (maybe_opened_.erase(incident) > 0 || backlog_.waiting().at(story.front()).event != Event::opened)
    story.pop_back();
  for (const auto ticket : story) skip(backlog_.remove(ticket), "the incident had ended");
}

void DeliveryQueue::skip(const Notification& notification, const char* why) {
  const std::string message =
      fmt::format("{} was not told '{}', since {}", settings_.name, name_of(notification.event), why);
  journal_.note(notification, {wall_now(), EntryKind::muted, message});
  journal_.dequeue(notification);
}

void DeliveryQueue::give_up(const Notification& notification, const std::string& why) {
  ++counts_.failed;
  const std::string message =
      fmt::format("{} could not be told '{}': {}", settings_.name, name_of(notification.event), why);
  spdlog::error("incident {}: {}", notification.incident->id, message);
  journal_.note(notification, {wall_now(), EntryKind::delivery_failed, message});
  journal_.dequeue(notification);
}

}  // namespace mcpcanary
