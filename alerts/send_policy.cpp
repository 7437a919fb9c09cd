#include "alerts/send_policy.hpp"

#include <numeric>

namespace mcpcanary {
namespace {

constexpr std::size_t longest_list = 200;
constexpr std::size_t incidents_for_digest = 4;
/// Failures that belong together arrive within moments of each other.
constexpr Duration batching_delay = 1s;
constexpr Duration storm_memory = 1min;
constexpr Duration storm_spacing = 15s;

bool is_of_one_target(const Notification& notification) {
  return notification.incident->finding.subject.scope == Scope::target;
}

std::size_t incidents_among(const std::deque<Notification>& queue, const std::vector<std::size_t>& positions) {
  std::set<std::int64_t> ids;
  for (const std::size_t position : positions) ids.insert(queue[position].incident->id);
  return ids.size();
}

}  // namespace

SendPolicy::Step SendPolicy::next(const std::deque<Notification>& queue, const ReceiverKind& kind, Time now) const {
  if (kind.batching == Batching::digest) return next_in_chat(queue, now);
  Step step{std::vector<std::size_t>(kind.batching == Batching::list ? std::min(queue.size(), longest_list) : 1)};
  std::iota(step.send.begin(), step.send.end(), 0);
  return step;
}

SendPolicy::Step SendPolicy::next_in_chat(const std::deque<Notification>& queue, Time now) const {
  std::set<std::int64_t> wider_incidents;
  for (const Notification& notification : queue) {
    if (!is_of_one_target(notification)) wider_incidents.insert(notification.incident->id);
  }
  std::vector<std::size_t> wider;
  std::vector<std::size_t> of_targets;
  for (std::size_t i = 0; i < queue.size(); ++i) {
    (wider_incidents.contains(queue[i].incident->id) ? wider : of_targets).push_back(i);
  }
  // An issuer's fault goes first and in full, however many targets are failing beside it.
  if (!wider.empty()) return {wider_incidents.size() < 2 * incidents_for_digest ? std::vector{wider.front()} : wider};

  const auto is_recent = [&](const auto& sent) { return now - sent.second < storm_memory; };
  const bool storm = std::count_if(recent_.begin(), recent_.end(), is_recent) > static_cast<int>(incidents_for_digest);
  const Time due = std::max(queue.front().created_at + batching_delay, storm ? last_sent_ + storm_spacing : now);
  // After the clock steps back, the wait would otherwise last as long as the step.
  if (now < due && due - now <= storm_spacing) return {{}, due - now};
  return {storm || incidents_among(queue, of_targets) >= incidents_for_digest ? of_targets
                                                                              : std::vector{of_targets.front()}};
}

void SendPolicy::record_sent(std::span<const Notification> batch, Time now) {
  std::erase_if(recent_, [&](const auto& sent) { return now - sent.second >= storm_memory; });
  for (const Notification& notification : batch) {
    if (!is_of_one_target(notification)) continue;
    recent_[notification.incident->id] = last_sent_ = now;
  }
}

Duration retry_delay(int failures, std::optional<Duration> retry_after) {
  return std::max(doubled(1s, failures - 1, 1min), retry_after.value_or(0s));
}

}  // namespace mcpcanary
