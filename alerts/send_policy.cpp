#include "alerts/send_policy.hpp"

namespace mcpcanary {
namespace {

/// Alertmanager gets parts of this many notifications in one request, at most.
constexpr std::size_t longest_list = 200;
constexpr std::size_t incidents_for_digest = 4;
/// Failures that belong together arrive within moments of each other.
constexpr Duration batching_delay = 1s;
constexpr Duration storm_memory = 1min;
constexpr Duration storm_spacing = 15s;

bool is_of_one_target(const Notification& notification) {
  return notification.incident->finding.subject.scope == Scope::target;
}

using Tickets = std::vector<Backlog::Ticket>;

std::size_t incidents_among(const Backlog& backlog, const Tickets& tickets) {
  std::set<std::int64_t> ids;
  for (const auto ticket : tickets) ids.insert(backlog.waiting().at(ticket).incident->id);
  return ids.size();
}

/// The next message about one incident, which for one that ended before it was announced is its whole story.
Tickets next_message(const Backlog& backlog, Backlog::Ticket first) {
  const Tickets story = backlog.unsent_story_of(backlog.waiting().at(first).incident->id);
  return story.empty() ? Tickets{first} : story;
}

}  // namespace

SendPolicy::Step SendPolicy::next(const Backlog& backlog, const ReceiverKind& kind, Time now) const {
  if (kind.batching == Batching::digest) return next_in_chat(backlog, now);
  if (kind.batching == Batching::list) return {backlog.most_urgent(longest_list)};
  const auto ticket = backlog.most_urgent();
  return ticket ? Step{{*ticket}} : Step();
}

SendPolicy::Step SendPolicy::next_in_chat(const Backlog& backlog, Time now) const {
  std::set<std::int64_t> wider_incidents;
  for (const auto& [ticket, notification] : backlog.waiting()) {
    if (!is_of_one_target(notification)) wider_incidents.insert(notification.incident->id);
  }
  Tickets wider;
  Tickets of_targets;
  for (const auto& [ticket, notification] : backlog.waiting()) {
    (wider_incidents.contains(notification.incident->id) ? wider : of_targets).push_back(ticket);
  }
  // An issuer's fault goes first and in full, however many targets are failing beside it.
  if (wider_incidents.size() >= 2 * incidents_for_digest) return {wider};
  if (!wider.empty()) return {next_message(backlog, backlog.most_urgent().value_or(wider.front()))};

  const auto is_recent = [&](const auto& sent) { return now - sent.second < storm_memory; };
  const bool storm = std::count_if(recent_.begin(), recent_.end(), is_recent) > static_cast<int>(incidents_for_digest);
  const Time first_came = backlog.waiting().begin()->second.created_at;
  const Time due = std::max(first_came + batching_delay, storm ? last_sent_ + storm_spacing : now);
  // After the clock steps back, the wait would otherwise last as long as the step.
  if (now < due && due - now <= storm_spacing) return {{}, due - now};
  if (storm || incidents_among(backlog, of_targets) >= incidents_for_digest) return {of_targets};
  return {next_message(backlog, backlog.most_urgent().value_or(of_targets.front()))};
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
