#include "storage/incidents.hpp"

#include "storage/query.hpp"

namespace mcpcanary {

// These member names are part of the stored format.
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(Subject, scope, owner, topic)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(Finding, subject, cause, severity, also_possible, summary, evidence,
                                                remedy, issuer, kid, labels, deadline, gist, pace)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(Told, subject, cause, severity, at, issuer, labels)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(Incident, id, finding, targets, opened_at, resolved_at, resolution,
                                                told)

}  // namespace mcpcanary

namespace mcpcanary::storage {
namespace {

Incident incident_in_row(Query& row) {
  auto incident = row.json(0).get<Incident>();
  incident.acknowledged_at = row.optional_time(1);
  return incident;
}

}  // namespace

void save_incident(Database& database, const Incident& incident) {
  Query(database, R"(
      INSERT INTO incidents (id, cause, severity, opened_at, resolved_at, detail) VALUES (?1, ?2, ?3, ?4, ?5, ?6)
      ON CONFLICT (id) DO UPDATE SET cause = ?2, severity = ?3, resolved_at = ?5, detail = ?6)")
      .with(incident.id, incident.finding.cause, incident.finding.severity, incident.opened_at, incident.resolved_at,
            Json(incident))
      .run();
}

void append_timeline(Database& database, std::int64_t incident, const Timeline& entries) {
  Query insert(database, "INSERT INTO timeline (incident, at, kind, message) VALUES (?, ?, ?, ?)");
  for (const auto& entry : entries) insert.with(incident, entry.at, entry.kind, entry.message).run();
}

bool acknowledge(Database& database, std::int64_t incident, Time now) {
  const auto found = find_incident(database, incident);
  if (!found || found->resolved_at) return false;
  if (Query(database, "UPDATE incidents SET acknowledged_at = ? WHERE id = ? AND acknowledged_at IS NULL")
          .with(now, incident)
          .run() > 0) {
    append_timeline(database, incident, {{now, "acknowledged", "Acknowledged; reminders stop"}});
  }
  return true;
}

std::vector<Incident> list_incidents(Database& database, const IncidentFilter& filter) {
  Query query(database, R"(
      SELECT detail, acknowledged_at FROM incidents WHERE id < ?1 AND (?2 = -1 OR (resolved_at IS NULL) = ?2)
      ORDER BY id DESC LIMIT ?3)");
  query.with(filter.before, filter.open ? static_cast<int>(*filter.open) : -1, filter.limit);
  std::vector<Incident> incidents;
  while (query.next_row()) incidents.push_back(incident_in_row(query));
  return incidents;
}

std::optional<Incident> find_incident(Database& database, std::int64_t id) {
  Query query(database, "SELECT detail, acknowledged_at FROM incidents WHERE id = ?");
  return query.with(id).next_row() ? std::optional(incident_in_row(query)) : std::nullopt;
}

Timeline load_timeline(Database& database, std::int64_t incident) {
  Query query(database, "SELECT at, kind, message FROM timeline WHERE incident = ? ORDER BY at, rowid");
  Timeline timeline;
  for (query.with(incident); query.next_row();) timeline.push_back({query.time(0), query.text(1), query.text(2)});
  return timeline;
}

std::int64_t last_incident_id(Database& database) {
  Query query(database, "SELECT seq FROM sqlite_sequence WHERE name = 'incidents'");
  return query.next_row() ? query.integer(0) : 0;
}

void enqueue(Database& database, const Notification& notification) {
  const Json detail = {{"incident", *notification.incident}, {"previous", notification.previous}};
  Query(database, "INSERT INTO outbox (id, receiver, event, created_at, detail) VALUES (?, ?, ?, ?, ?)")
      .with(notification.id, notification.receiver, notification.event, notification.created_at, detail)
      .run();
}

void dequeue(Database& database, const std::string& id) {
  Query(database, "DELETE FROM outbox WHERE id = ?").with(id).run();
}

std::vector<Notification> load_outbox(Database& database) {
  Query query(database, "SELECT id, receiver, event, created_at, detail FROM outbox ORDER BY sequence");
  std::vector<Notification> pending;
  while (query.next_row()) {
    const Json detail = query.json(4);
    pending.push_back({query.text(0), query.text(1), Json(query.text(2)).get<Event>(), query.time(3),
                       std::make_shared<Incident>(detail.at("incident").get<Incident>()),
                       detail.at("previous").get<std::optional<Told>>()});
  }
  return pending;
}

}  // namespace mcpcanary::storage
