#pragma once

#include "storage/incidents.hpp"

namespace mcpcanary {

/// Lower is sooner: faults of more than one target, then critical ones, and last what is over.
int urgency_of(const Notification& notification);

/// What one receiver has not been told yet. No I/O.
///
/// Notifications wait in lanes. A lane keeps the order of one incident, and of the incidents that follow it about the
/// same subject. Between lanes, the most urgent goes first.
class Backlog {
 public:
  /// Counts up in the order of arrival.
  using Ticket = std::uint64_t;

  Ticket add(Notification notification);
  Notification remove(Ticket ticket);

  /// The next to send by itself. Empty if all wait for one that is in flight.
  std::optional<Ticket> most_urgent() const;
  /// The same for so many lanes.
  std::vector<Ticket> most_urgent(std::size_t most) const;
  /// Holds back the rest of its lane.
  void set_in_flight(Ticket ticket, bool in_flight);
  /// All of an incident's, if it has ended and none is in flight. Otherwise none.
  std::vector<Ticket> ended_story_of(std::int64_t incident) const;
  /// The same, but only if its opening is among them.
  std::vector<Ticket> unsent_story_of(std::int64_t incident) const;

  const std::map<Ticket, Notification>& waiting() const { return waiting_; }
  bool empty() const { return waiting_.empty(); }
  std::size_t size() const { return waiting_.size(); }

 private:
  struct Lane {
    std::vector<Ticket> tickets;
    Subject subject;
    bool in_flight = false;
  };
  struct Story {
    /// Named after its first ticket.
    Ticket lane = 0;
    int waiting = 0;
    std::optional<Ticket> opening;
  };
  /// A lane's urgency and its name.
  using Place = std::pair<int, Ticket>;

  Place place_of(Ticket lane) const;
  /// Whether it ends an incident in favour of one that the receiver has not heard of yet.
  bool awaits_successor(Ticket ticket) const;

  std::map<Ticket, Notification> waiting_;
  std::map<Ticket, Lane> lanes_;
  std::map<std::int64_t, Story> stories_;
  std::map<Subject, Ticket> lane_of_subject_;
  std::set<Place> order_;
  Ticket last_ticket_ = 0;
};

}  // namespace mcpcanary
