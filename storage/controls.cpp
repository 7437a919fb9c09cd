#include "storage/controls.hpp"

#include "storage/query.hpp"
#include "storage/record.hpp"

namespace mcpcanary {

void stored_fields(RecordOf<Matcher> auto& matcher, auto field) {
  field("targets", matcher.targets);
  field("causes", matcher.causes);
  field("issuer", matcher.issuer);
  field("labels", matcher.labels);
  field.unless_empty("incident", matcher.incident);
  field.unless_empty("max_severity", matcher.max_severity);
  field.unless_empty("reopenings", matcher.reopenings);
}

void stored_fields(RecordOf<Silence> auto& silence, auto field) {
  field("matcher", silence.matcher);
  field("starts_at", silence.starts_at);
  field("ends_at", silence.ends_at);
  field("comment", silence.comment);
  field.unless_empty("by", silence.by);
  field.unless_empty("request_id", silence.request_id);
}

std::string attribution(const std::string& by, const std::string& comment) {
  return (by.empty() ? "" : " by " + by) + (comment.empty() ? "" : ": " + comment);
}

}  // namespace mcpcanary

namespace mcpcanary::storage {
namespace {

std::map<std::string, Time> times_by_name(Database& database, const char* sql) {
  std::map<std::string, Time> times;
  for (Query rows(database, sql); rows.next_row();) times[rows.text(0)] = rows.time(1);
  return times;
}

}  // namespace

Controls load_controls(Database& database, Time now) {
  Controls controls{load_silences(database, now), {}, load_compromised_keys(database)};
  for (const auto& [row, time] : times_by_name(database, "SELECT issuer, at FROM refresh_requests")) {
    const std::size_t space = row.find(' ');
    const auto kind = space == std::string::npos ? std::nullopt : from_name<ControlRequest>(row.substr(0, space));
    controls.requests[kind.value_or(ControlRequest::refresh)][kind ? row.substr(space + 1) : row] = time;
  }
  Query rows(database, R"(
      SELECT id, acknowledged_at, coalesce(detail ->> 'alarms', 0) FROM incidents
      WHERE resolved_at IS NULL AND acknowledged_at IS NOT NULL)");
  while (rows.next_row()) controls.acknowledged[rows.integer(0)] = {rows.time(1), static_cast<int>(rows.integer(2))};
  return controls;
}

void restore_controls(Database& database, const Controls& controls) {
  Query insert(database, "INSERT OR IGNORE INTO silences (id, ends_at, detail) VALUES (?, ?, ?)");
  for (const Silence& silence : controls.silences) insert.with(silence.id, silence.ends_at, Json(silence)).run();
  for (const auto& [thumbprint, at] : controls.compromised) mark_compromised(database, thumbprint, at);
  for (const auto& [request, times] : controls.requests) {
    for (const auto& [name, at] : times) add_request(database, request, name, at);
  }
}

std::int64_t add_silence(Database& database, const Silence& silence) {
  Query(database, "REPLACE INTO silences (id, ends_at, detail) VALUES (nullif(?, 0), ?, ?)")
      .with(silence.id, silence.ends_at, Json(silence))
      .run();
  return database.getLastInsertRowid();
}

bool remove_silence(Database& database, std::int64_t id) {
  return Query(database, "DELETE FROM silences WHERE id = ?").with(id).run() > 0;
}

std::vector<Silence> load_silences(Database& database, Time now) {
  std::vector<Silence> silences;
  Query rows(database, "SELECT id, detail FROM silences WHERE ends_at > ? ORDER BY id");
  for (rows.with(now); rows.next_row();) silences.emplace_back(rows.json(1).get<Silence>()).id = rows.integer(0);
  return silences;
}

void mark_compromised(Database& database, const std::string& thumbprint, std::optional<Time> at) {
  if (at) {
    Query(database, "INSERT OR IGNORE INTO compromised_keys (thumbprint, marked_at) VALUES (?, ?)")
        .with(thumbprint, at)
        .run();
  } else {
    Query(database, "DELETE FROM compromised_keys WHERE thumbprint = ?").with(thumbprint).run();
  }
}

std::map<std::string, Time> load_compromised_keys(Database& database) {
  return times_by_name(database, "SELECT thumbprint, marked_at FROM compromised_keys");
}

// A refresh is stored as the issuer's name, which is a URL. Any other request has its kind and a space in front.
void add_request(Database& database, ControlRequest request, const std::string& name, Time now) {
  const std::string row = request == ControlRequest::refresh ? name : name_of(request) + " " + name;
  Query(database, "REPLACE INTO refresh_requests (issuer, at) VALUES (?, ?)").with(row, now).run();
}

void add_key_action(Database& database, const std::string& issuer, const std::string& message, Time now) {
  Query(database, "INSERT INTO key_actions (issuer, at, message) VALUES (?, ?, ?)").with(issuer, now, message).run();
}

Timeline load_key_actions(Database& database, const std::string& issuer, Time from, Time to, int most) {
  Timeline actions;
  Query rows(database,
             "SELECT at, message FROM key_actions WHERE issuer = ? AND at BETWEEN ? AND ? ORDER BY at DESC LIMIT ?");
  for (rows.with(issuer, from, to, most); rows.next_row();)
    actions.push_back({rows.time(0), EntryKind::action, rows.text(1)});
  std::reverse(actions.begin(), actions.end());
  return actions;
}

}  // namespace mcpcanary::storage
