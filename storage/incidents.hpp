#pragma once

#include "diagnosis/incident.hpp"
#include "storage/database.hpp"

namespace mcpcanary {

/// A message for one receiver, with the incident as it stood.
struct Notification {
  /// The same on every retry.
  std::string id;
  std::string receiver;
  Event event = Event::opened;
  Time created_at{};
  std::shared_ptr<const Incident> incident;
  /// What the receiver knew before.
  std::optional<Notified> previous;
  /// For an email that the others have had: the one address that it is still to go to.
  std::string recipient = {};
};

}  // namespace mcpcanary

namespace mcpcanary::storage {

/// Only `acknowledge` sets `acknowledged_at`. A change of `alarms` clears it.
void save_incident(Database& database, const Incident& incident);
void append_timeline(Database& database, std::int64_t incident, const Timeline& entries);
/// False unless the incident exists and is open. `attribution` says who did it and why.
bool acknowledge(Database& database, std::int64_t incident, Time now, const std::string& attribution = "");

/// Whether a search term in lower case, such as "team=ml", names one of the labels exactly. "team=" takes any value.
bool has_label(const std::map<std::string, std::string>& labels, std::string_view term);

struct IncidentFilter {
  std::optional<bool> open;
  /// Only incidents with a lower id.
  std::int64_t before = std::numeric_limits<std::int64_t>::max();
  /// Negative for all.
  std::int64_t limit = 100;
  std::int64_t offset = 0;
  std::optional<Cause> cause = {};
  std::optional<Severity> severity = {};
  /// Opened from `since` and before `until`.
  Time since = Time::min();
  Time until = Time::max();
  std::string target = {};
  /// In lower case. Each must be in its id, cause, summary, issuer or key, or in a target's name or labels.
  std::vector<std::string> words = {};
  /// Only resolved ones, and the one that ended last comes first.
  bool by_resolution = false;

  bool matches(const Incident& incident) const;
};
/// Newest first.
std::vector<Incident> list_incidents(Database& database, const IncidentFilter& filter);

struct IncidentTimes {
  std::vector<std::string> targets;
  Time opened_at{};
  std::optional<Time> acknowledged_at;
  std::optional<Time> resolved_at;
  /// The same text at every daemon that has an incident about the same thing.
  std::string subject;
};
/// Of those that opened from `since` and before `until`, and were not merged into another.
std::vector<IncidentTimes> load_incident_times(Database& database, Time since, Time until);
std::optional<Incident> find_incident(Database& database, std::int64_t id);
Timeline load_timeline(Database& database, std::int64_t incident);
/// Counts pruned incidents too, so that no id is used twice.
std::int64_t last_incident_id(Database& database);
void reserve_incident_ids(Database& database, std::int64_t last);

/// One that is there already moves to the end.
void enqueue(Database& database, const Notification& notification);
void dequeue(Database& database, const std::string& id);
/// Oldest first.
std::vector<Notification> load_outbox(Database& database);

}  // namespace mcpcanary::storage
