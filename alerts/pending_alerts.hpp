#pragma once

#include "alerts/backlog.hpp"

namespace mcpcanary {

/// The start, repeat or end of one alert in Alertmanager.
struct Alert {
  std::shared_ptr<const Incident> incident;
  /// What its labels are made from.
  Notified state;
  bool firing = true;
};

/// An alert names this many of its incident's targets.
inline constexpr std::size_t targets_in_an_alert = 20;

/// An alert's identity. Nothing here differs between replicas or shards, so that Alertmanager sees their alerts as one.
std::map<std::string, std::string> alert_labels(const Notified& state);
/// Those that it starts or repeats, and those of `previous` that it ends.
std::vector<Alert> alerts_of(const Notification& notification);

/// The alerts that one Alertmanager has yet to get. No I/O.
///
/// Only the latest word on each alert waits. So there are never more than there are alerts, and any may go first.
class PendingAlerts {
 public:
  using Ticket = Backlog::Ticket;

  /// The content of one request.
  struct Selection {
    std::vector<Alert> alerts;
    /// For each alert, its notification and its identity.
    std::vector<std::pair<Ticket, std::string>> places;
    /// The notifications that it has a part of.
    std::vector<Ticket> tickets;
  };

  void add(Ticket ticket, const Notification& notification);
  /// Repeats the alerts of an open incident, unless other word on them is waiting.
  void refresh(const std::shared_ptr<const Incident>& incident, const Notified& told);
  /// Up to `most` alerts. The notifications share the room, so that a large group holds up no other page, and
  /// refreshes get what is left.
  Selection select(const std::vector<Ticket>& tickets, std::size_t most) const;
  void remove(const Selection& sent);
  void remove(Ticket ticket);
  /// The notifications of which later ones have left nothing to send, since the last call.
  std::vector<Ticket> take_replaced() { return std::exchange(replaced_, {}); }

  bool waits_for(Ticket ticket) const { return by_ticket_.contains(ticket); }
  bool empty() const { return tickets_.empty(); }

 private:
  void erase(Ticket ticket, const std::string& identity);

  /// By the alert's identity.
  std::map<Ticket, std::map<std::string, Alert>> by_ticket_;
  std::map<std::string, Ticket> tickets_;
  std::vector<Ticket> replaced_;
};

}  // namespace mcpcanary
