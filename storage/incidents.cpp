#include "storage/incidents.hpp"

#include "storage/query.hpp"
#include "storage/record.hpp"

namespace mcpcanary {

// The stored topic is "availability", or "key/" and the key's id, or empty for a target's health.
void to_json(Json& object, const Subject& subject) {
  const std::string topic = subject.topic == Topic::health ? "" : name_of(subject.topic);
  object = {{"scope", subject.scope},
            {"owner", subject.owner},
            {"topic", subject.key.empty() ? topic : topic + "/" + subject.key}};
}

void from_json(const Json& object, Subject& subject) {
  const std::string topic = text_at(object, "topic");
  const std::size_t slash = topic.find('/');
  subject = {object.at("scope").get<Scope>(), text_at(object, "owner"),
             topic.empty() ? Topic::health : from_name<Topic>(topic.substr(0, slash)).value(),
             slash == std::string::npos ? "" : topic.substr(slash + 1)};
}

void stored_fields(RecordOf<Finding> auto& finding, auto field) {
  field("subject", finding.subject);
  field("cause", finding.cause);
  field("severity", finding.severity);
  field("also_possible", finding.also_possible);
  field("summary", finding.summary);
  field("evidence", finding.evidence);
  field("remedy", finding.remedy);
  field("issuer", finding.issuer);
  field("kid", finding.kid);
  field("labels", finding.labels);
  field("deadline", finding.deadline);
  field("gist", finding.wording_key);
  field("pace", finding.check_interval);
  field.unless_empty("caused_by_mints", finding.caused_by_mints);
  field.unless_empty("only_new_tokens", finding.only_new_tokens);
}

void stored_fields(RecordOf<Member> auto& member, auto field) {
  field("cause", member.cause);
  field("severity", member.severity);
  field("issuer", member.issuer);
  field("labels", member.labels);
}

void stored_fields(RecordOf<Notified> auto& notified, auto field) {
  field("subject", notified.subject);
  field("cause", notified.cause);
  field("severity", notified.severity);
  field("at", notified.at);
  field("issuer", notified.issuer);
  field("labels", notified.labels);
  field.unless_empty("members", notified.members);
}

void stored_fields(RecordOf<Incident> auto& incident, auto field) {
  field("id", incident.id);
  field("finding", incident.finding);
  field("targets", incident.targets);
  field("opened_at", incident.opened_at);
  field("resolved_at", incident.resolved_at);
  field("resolution", incident.resolution);
  field("told", incident.notified);
  field.unless_empty("members", incident.members);
  field.unless_empty("related", incident.related);
  field.unless_empty("merged_into", incident.merged_into);
}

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
      INSERT INTO incidents (id, cause, severity, opened_at, resolved_at, detail, acknowledged_at)
      VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
      ON CONFLICT (id) DO UPDATE SET cause = ?2, severity = ?3, resolved_at = ?5, detail = ?6)")
      .with(incident.id, incident.finding.cause, incident.finding.severity, incident.opened_at, incident.resolved_at,
            Json(incident), incident.acknowledged_at)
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
    append_timeline(database, incident, {{now, EntryKind::acknowledged, "Acknowledged; reminders stop"}});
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
  for (query.with(incident); query.next_row();) {
    timeline.push_back(
        {query.time(0), from_name<EntryKind>(query.text(1)).value_or(EntryKind::updated), query.text(2)});
  }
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
                       detail.at("previous").get<std::optional<Notified>>()});
  }
  return pending;
}

}  // namespace mcpcanary::storage
