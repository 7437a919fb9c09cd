#include "alerts/backlog.hpp"

namespace mcpcanary {

int urgency_of(const Notification& notification) {
  const Finding& finding = notification.incident->finding;
  const int gravity = notification.event == Event::resolved ? 2 : finding.severity == Severity::critical ? 0 : 1;
  return (finding.subject.scope == Scope::target ? 3 : 0) + gravity;
}

Backlog::Place Backlog::place_of(Ticket lane) const {
  return {urgency_of(waiting_.at(lanes_.at(lane).tickets.back())), lane};
}

Backlog::Ticket Backlog::add(Notification notification) {
  const Ticket ticket = ++last_ticket_;
  const Subject& subject = notification.incident->finding.subject;
  Story& story = stories_[notification.incident->id];
  if (story.waiting++ == 0) story.lane = lane_of_subject_.try_emplace(subject, ticket).first->second;
  if (notification.event == Event::opened) story.opening = ticket;
  if (!lanes_.try_emplace(story.lane, Lane{{}, subject}).second) order_.erase(place_of(story.lane));
  lanes_.at(story.lane).tickets.push_back(ticket);
  waiting_.emplace_hint(waiting_.end(), ticket, std::move(notification));
  order_.insert(place_of(story.lane));
  return ticket;
}

Notification Backlog::remove(Ticket ticket) {
  const auto story = stories_.find(waiting_.at(ticket).incident->id);
  const Ticket name = story->second.lane;
  Lane& lane = lanes_.at(name);
  order_.erase(place_of(name));
  lane.in_flight &= lane.tickets.front() != ticket;
  std::erase(lane.tickets, ticket);
  if (lane.tickets.empty()) {
    lane_of_subject_.erase(lane.subject);
    lanes_.erase(name);
  } else {
    order_.insert(place_of(name));
  }
  if (story->second.opening == ticket) story->second.opening.reset();
  if (--story->second.waiting == 0) stories_.erase(story);
  return std::move(waiting_.extract(ticket).mapped());
}

bool Backlog::awaits_successor(Ticket ticket) const {
  const auto& merged_into = waiting_.at(ticket).incident->merged_into;
  const auto successor = merged_into ? stories_.find(*merged_into) : stories_.end();
  return successor != stories_.end() && successor->second.opening.value_or(ticket) < ticket;
}

std::vector<Backlog::Ticket> Backlog::most_urgent(std::size_t most) const {
  std::vector<Ticket> tickets;
  for (auto place = order_.begin(); place != order_.end() && tickets.size() < most; ++place) {
    const Lane& lane = lanes_.at(place->second);
    if (!lane.in_flight && !awaits_successor(lane.tickets.front())) tickets.push_back(lane.tickets.front());
  }
  return tickets;
}

std::optional<Backlog::Ticket> Backlog::most_urgent() const {
  const auto first = most_urgent(1);
  return first.empty() ? std::nullopt : std::optional(first.front());
}

void Backlog::set_in_flight(Ticket ticket, bool in_flight) {
  lanes_.at(stories_.at(waiting_.at(ticket).incident->id).lane).in_flight = in_flight;
}

std::vector<Backlog::Ticket> Backlog::unsent_story_of(std::int64_t incident) const {
  const auto story = stories_.find(incident);
  return story != stories_.end() && story->second.opening ? ended_story_of(incident) : std::vector<Ticket>();
}

std::vector<Backlog::Ticket> Backlog::ended_story_of(std::int64_t incident) const {
  const auto story = stories_.find(incident);
  if (story == stories_.end()) return {};
  const Lane& lane = lanes_.at(story->second.lane);
  std::vector<Ticket> tickets = lane.tickets;
  std::erase_if(tickets, [&](Ticket ticket) { return waiting_.at(ticket).incident->id != incident; });
  const bool ended = waiting_.at(tickets.back()).event == Event::resolved;
  return ended && !lane.in_flight ? tickets : std::vector<Ticket>();
}

}  // namespace mcpcanary
