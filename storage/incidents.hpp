#pragma once

#include "diagnosis/incident.hpp"
#include "storage/database.hpp"

namespace mcpcanary {

/// A message for one receiver, with the incident as it stood.
struct Notification {
  /// The same on every retry. Empty for a refresh of what the receiver already knows, which is not stored.
  std::string id;
  std::string receiver;
  Event event = Event::opened;
  Time created_at{};
  std::shared_ptr<const Incident> incident;
  /// What the receiver knew before.
  std::optional<Notified> previous;
};

}  // namespace mcpcanary

namespace mcpcanary::storage {

/// Leaves `acknowledged_at` alone: only `acknowledge` sets it.
void save_incident(Database& database, const Incident& incident);
void append_timeline(Database& database, std::int64_t incident, const Timeline& entries);
/// False unless the incident exists and is open.
bool acknowledge(Database& database, std::int64_t incident, Time now);

struct IncidentFilter {
  std::optional<bool> open;
  /// Only incidents with a lower id.
  std::int64_t before = std::numeric_limits<std::int64_t>::max();
  std::int64_t limit = 100;
};
/// Newest first.
std::vector<Incident> list_incidents(Database& database, const IncidentFilter& filter);
std::optional<Incident> find_incident(Database& database, std::int64_t id);
Timeline load_timeline(Database& database, std::int64_t incident);
/// Counts pruned incidents too, so that no id is used twice.
std::int64_t last_incident_id(Database& database);

void enqueue(Database& database, const Notification& notification);
void dequeue(Database& database, const std::string& id);
/// Oldest first.
std::vector<Notification> load_outbox(Database& database);

}  // namespace mcpcanary::storage
