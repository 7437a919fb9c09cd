#include "storage/incidents.hpp"

#include "base/text.hpp"
#include "storage/finding.hpp"
#include "storage/query.hpp"
#include "storage/record.hpp"

namespace mcpcanary {

void stored_fields(RecordOf<Impact> auto& impact, auto field) {
  field("refused_per_second", impact.refused_per_second);
  field("refused_share", impact.refused_share);
  field("baseline_share", impact.baseline_share);
  field("since", impact.since);
  field("until", impact.until);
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
  field.unless_empty("routes", notified.routes);
  field.unless_empty("acknowledged", notified.acknowledged);
  field.unless_empty("knows_impact", notified.knows_impact);
  field.unless_empty("alarms", notified.alarms);
  field.unless_empty("replacements", notified.replacements);
}

void stored_fields(RecordOf<TargetDetail> auto& target, auto field) {
  field("url", target.url);
  field.unless_empty("labels", target.labels);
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
  field.unless_empty("target_details", incident.target_details);
  field.unless_empty("impact", incident.impact);
  field.unless_empty("spiking", incident.spiking);
  field.unless_empty("alarms", incident.alarms);
  field.unless_empty("unlisted_targets", incident.unlisted_targets);
  field.unless_empty("at_risk", incident.at_risk);
  field.unless_empty("may_reopen", incident.may_reopen);
  field.unless_empty("reopenings", incident.reopenings);
  field.unless_empty("damped", incident.damped);
  field.unless_empty("daemon", incident.daemon);
  field.unless_empty("owned", incident.owned);
}

}  // namespace mcpcanary

namespace mcpcanary::storage {
namespace {

Incident incident_in_row(Query& row) {
  auto incident = row.json(0).get<Incident>();
  incident.acknowledged_at = row.optional_time(1);
  return incident;
}

bool has_words(const Incident& incident, const std::vector<std::string>& words) {
  if (words.empty()) return true;
  const Finding& finding = incident.finding;
  const std::string text = lower(join(
      std::vector{name_of(finding.cause), finding.summary, finding.issuer, finding.kid, join(incident.targets, " ")},
      " "));
  return std::all_of(words.begin(), words.end(), [&](const std::string& word) {
    const auto labelled = [&](const auto& target) { return has_label(target.second.labels, word); };
    if (word.starts_with('#')) return parse_integer(word.substr(1)) == incident.id;
    return contains(text, word) || has_label(finding.labels, word) ||
           std::any_of(incident.target_details.begin(), incident.target_details.end(), labelled);
  });
}

/// Matches the stored text of at least every incident that has all the words.
std::string like_pattern(const std::vector<std::string>& words) {
  std::string longest;
  for (const std::string& word : words) {
    for (const std::string& part : split(word, "#=\"\\")) {
      if (part.size() > longest.size()) longest = part;
    }
  }
  return "%" + replace_all(replace_all(replace_all(longest, "!", "!!"), "%", "!%"), "_", "!_") + "%";
}

}  // namespace

bool has_label(const std::map<std::string, std::string>& labels, std::string_view term) {
  return contains(term, "=") && std::any_of(labels.begin(), labels.end(), [&](const auto& label) {
           return term == lower(label.first + "=" + label.second) || term == lower(label.first + "=");
         });
}

void save_incident(Database& database, const Incident& incident) {
  Query(database, R"(
      INSERT INTO incidents (id, cause, severity, opened_at, resolved_at, detail, acknowledged_at)
      VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
      ON CONFLICT (id) DO UPDATE SET cause = ?2, severity = ?3, resolved_at = ?5, detail = ?6, acknowledged_at =
        CASE WHEN acknowledged_at NOT NULL AND coalesce(detail ->> 'alarms', 0) = ?8
          AND coalesce(detail ->> 'reopenings', 0) = ?9 THEN acknowledged_at END)")
      .with(incident.id, incident.finding.cause, incident.finding.severity, incident.opened_at, incident.resolved_at,
            Json(incident), incident.acknowledged_at, incident.alarms, incident.reopenings)
      .run();
}

void append_timeline(Database& database, std::int64_t incident, const Timeline& entries) {
  Query insert(database, "INSERT INTO timeline (incident, at, kind, message) VALUES (?, ?, ?, ?)");
  for (const auto& entry : entries) insert.with(incident, entry.at, entry.kind, entry.message).run();
}

bool acknowledge(Database& database, std::int64_t incident, Time now, const std::string& attribution) {
  const auto found = find_incident(database, incident);
  if (!found || found->resolved_at) return false;
  const bool first =
      Query(database, "UPDATE incidents SET acknowledged_at = ? WHERE id = ? AND acknowledged_at IS NULL")
          .with(now, incident)
          .run() > 0;
  if (first || !attribution.empty()) {
    append_timeline(
        database, incident,
        {{now, EntryKind::acknowledged, "Acknowledged" + (attribution.empty() ? "; reminders stop" : attribution)}});
  }
  return true;
}

bool IncidentFilter::matches(const Incident& incident) const {
  const Finding& finding = incident.finding;
  const bool concerns_target = target.empty() || incident.targets.contains(target) ||
                               incident.at_risk.contains(target) ||
                               (finding.subject.scope == Scope::target && finding.subject.owner == target);
  return open.value_or(!incident.resolved_at) == !incident.resolved_at && incident.id < before &&
         cause.value_or(finding.cause) == finding.cause && severity.value_or(finding.severity) == finding.severity &&
         incident.opened_at >= since && incident.opened_at < until && concerns_target && has_words(incident, words);
}

std::vector<Incident> list_incidents(Database& database, const IncidentFilter& filter) {
  // SQL narrows the rows down, so that few are parsed for `matches` to decide.
  const char* order = filter.by_resolution  ? "AND resolved_at NOT NULL ORDER BY resolved_at DESC, id DESC"
                      : filter.open == true ? "AND resolved_at IS NULL ORDER BY id DESC"
                                            : "ORDER BY id DESC";
  Query query(database, fmt::format(R"(
      SELECT detail, acknowledged_at FROM incidents
      WHERE id + 0 < ?1 AND (?2 OR resolved_at NOT NULL) AND ?3 IN ('', cause) AND ?4 IN ('', severity)
        AND opened_at >= ?5 AND opened_at < ?6 AND (?7 = '' OR instr(detail, ?7)) AND (?8 = '%%' OR detail LIKE ?8 ESCAPE '!')
      {})",
                                    order)
                            .c_str());
  query.with(filter.before, static_cast<int>(filter.open != false),
             filter.cause ? name_of(*filter.cause) : std::string(),
             filter.severity ? name_of(*filter.severity) : std::string(), filter.since, filter.until,
             filter.target.empty() ? "" : dump(filter.target), like_pattern(filter.words));
  const bool all_match = filter.target.empty() && filter.words.empty();
  std::vector<Incident> incidents;
  for (std::int64_t skipped = 0; std::ssize(incidents) != filter.limit && query.next_row();) {
    if (all_match && skipped++ < filter.offset) continue;
    Incident incident = incident_in_row(query);
    if (all_match || (filter.matches(incident) && skipped++ >= filter.offset)) incidents.push_back(std::move(incident));
  }
  return incidents;
}

std::vector<IncidentTimes> load_incident_times(Database& database, Time since, Time until) {
  Query rows(database, R"(
      SELECT json_extract(detail, '$.targets', '$.finding.subject', '$.merged_into', '$.at_risk'),
        opened_at, acknowledged_at, resolved_at, severity
      FROM incidents WHERE opened_at >= ? AND opened_at < ?)");
  std::vector<IncidentTimes> incidents;
  for (rows.with(since, until); rows.next_row();) {
    const Json parts = rows.json(0);
    if (!parts[2].is_null()) continue;
    auto targets = parts[0].get<std::vector<std::string>>();
    if (targets.empty() && text_at(parts[1], "scope") == "target") targets = {text_at(parts[1], "owner")};
    // An issuer's outage hurts the users of targets whose own probes still pass.
    if (rows.text(4) == name_of(Severity::critical) && text_at(parts[1], "scope") == "issuer" && parts[3].is_array())
      targets.insert(targets.end(), parts[3].begin(), parts[3].end());
    incidents.push_back(
        {std::move(targets), rows.time(1), rows.optional_time(2), rows.optional_time(3), dump(parts[1])});
  }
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

void reserve_incident_ids(Database& database, std::int64_t last) {
  if (last_incident_id(database) >= last) return;
  Query(database, "DELETE FROM sqlite_sequence WHERE name = 'incidents'").run();
  Query(database, "INSERT INTO sqlite_sequence (name, seq) VALUES ('incidents', ?)").with(last).run();
}

void enqueue(Database& database, const Notification& notification) {
  Json detail = {{"incident", *notification.incident}, {"previous", notification.previous}};
  if (!notification.recipient.empty()) detail["recipient"] = notification.recipient;
  Query(database, "REPLACE INTO outbox (id, receiver, event, created_at, detail) VALUES (?, ?, ?, ?, ?)")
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
                       detail.at("previous").get<std::optional<Notified>>(), text_at(detail, "recipient")});
  }
  return pending;
}

}  // namespace mcpcanary::storage
