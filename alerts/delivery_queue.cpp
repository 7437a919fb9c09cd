#include "alerts/delivery_queue.hpp"

#include <spdlog/spdlog.h>

#include "probes/http/connection.hpp"

namespace mcpcanary {
namespace {

constexpr std::size_t longest_queue = 50'000;
constexpr Duration longest_wait = 7 * one_day;
constexpr Duration delivery_timeout = 15s;

std::string secret_stamps(const ReceiverSettings& receiver) {
  return file_stamp(receiver.url.file) + file_stamp(receiver.secret.file) + file_stamp(receiver.token.file);
}

}  // namespace

Task<Result<void, DeliveryFailure>> deliver(http::Client& http, ReceiverSettings receiver,
                                            std::vector<Notification> batch, std::string external_url) {
  DeliveryFailure failure;
  for (bool plain = false;; plain = true) {
    auto request = build_delivery(receiver, batch, external_url, wall_now(), plain);
    if (!request) {
      failure.detail = request.error();
      break;
    }
    request->deadline = steady_now() + delivery_timeout;
    const auto response = co_await http::fetch(http, receiver.transport, *request);
    // Once the status is in, a body that breaks off does not undo the delivery.
    if (response.status / 100 == 2) co_return Result<void, DeliveryFailure>();
    if (response.status == 400 && !plain && kind_of(receiver.type).has_plain_form) continue;
    failure.detail = response.describe(request->secrets());
    failure.permanent = !response.transient();
    failure.retry_after = response.retry_after(wall_now());
    break;
  }
  co_return tl::unexpected(failure);
}

void DeliveryQueue::configure(const ReceiverSettings& settings, std::string external_url) {
  external_url_ = std::move(external_url);
  const bool edited = std::exchange(settings_, settings) != settings;
  // The new settings, or a new secret in its file, may be the repair, so the next try need not wait for the backoff.
  if (failures_ == 0 || (!edited && secret_stamps(settings_) == stamps_at_failure_)) return;
  pause_.cancel();
  woken_.notify();
}

void DeliveryQueue::add(Notification notification) {
  if (queue_.size() >= longest_queue) return give_up(notification, "its queue is full");
  queue_.push_back(std::move(notification));
  woken_.notify();
  if (!std::exchange(running_, true)) http_.loop().spawn(run(), shared_from_this());
}

void DeliveryQueue::retire() {
  retired_ = true;
  pause_.cancel();
  woken_.notify();
}

ReceiverStatus DeliveryQueue::status() const {
  ReceiverStatus status = counts_;
  status.name = settings_.name;
  status.type = settings_.type;
  status.pending = queue_.size();
  return status;
}

Task<> DeliveryQueue::run() {
  const ClearOnExit running(running_);
  while (!queue_.empty() && !retired_) {
    SendPolicy::Step step = policy_.next(queue_, kind_of(settings_.type), wall_now());
    if (step.send.empty()) {
      co_await pause(step.wait, true);
    } else {
      co_await send(std::move(step.send));
    }
  }
  for (const Notification& notification : std::exchange(queue_, {}))
    give_up(notification, "it is no longer configured");
}

Task<> DeliveryQueue::pause(Duration duration, bool until_added) {
  pause_.set_in(duration, [this] { woken_.notify(); });
  do {
    co_await woken_.wait();
  } while (pause_.is_set() && !until_added);
}

Task<> DeliveryQueue::send(std::vector<std::size_t> positions) {
  std::vector<Notification> batch;
  batch.reserve(positions.size());
  for (const std::size_t position : positions) batch.push_back(queue_[position]);
  const auto outcome = co_await deliver(http_, settings_, batch, external_url_);
  const Time now = wall_now();
  counts_.last_error = outcome ? "" : outcome.error().detail;

  if (!outcome && !outcome.error().permanent && now - batch.front().created_at < longest_wait) {
    ++counts_.retried;
    stamps_at_failure_ = secret_stamps(settings_);
    if (++failures_ == 1) {
      spdlog::warn("receiver {}: {}; will retry", settings_.name, counts_.last_error);
      const std::string message =
          fmt::format("{} cannot be reached, and will be tried again: {}", settings_.name, counts_.last_error);
      record_(batch.front(), {now, EntryKind::delivery_delayed, message}, false);
    }
    co_await pause(retry_delay(failures_, outcome.error().retry_after), false);
    co_return;
  }

  failures_ = 0;
  policy_.record_sent(batch, now);
  std::for_each(positions.rbegin(), positions.rend(),
                [&](std::size_t at) { queue_.erase(queue_.begin() + static_cast<std::ptrdiff_t>(at)); });
  for (const Notification& notification : batch) {
    if (!outcome) {
      give_up(notification, counts_.last_error);
    } else if (!notification.id.empty()) {
      ++counts_.delivered;
      record_(notification,
              {now, EntryKind::delivered, fmt::format("{} was told: {}", settings_.name, name_of(notification.event))},
              true);
    }
  }
  if (const Duration spacing = kind_of(settings_.type).spacing; spacing > 0s) co_await pause(spacing, false);
}

void DeliveryQueue::give_up(const Notification& notification, const std::string& why) {
  ++counts_.failed;
  const std::string message =
      fmt::format("{} could not be told '{}': {}", settings_.name, name_of(notification.event), why);
  spdlog::error("incident {}: {}", notification.incident->id, message);
  record_(notification, {wall_now(), EntryKind::delivery_failed, message}, true);
}

}  // namespace mcpcanary
