#include "base/text.hpp"
#include "daemon/commands/daemons.hpp"
#include "daemon/control/uptime.hpp"

namespace mcpcanary::commands {
namespace {

/// Rounded down, so that one failure never reads as 100%.
std::string share_in(const Json& row, const char* name, int decimals = 3) {
  const auto value = number_at(row, name);
  const double scale = std::pow(10, decimals);
  return value ? fmt::format("{:.{}f}%", std::floor(*value * 100 * scale + 1e-7) / scale, decimals) : "-";
}

std::string span_in(const Json& row, const char* name) {
  const double seconds = number_at(row, name).value_or(0);
  return seconds > 0 ? in_words(std::max<Duration>(from_unix(seconds).time_since_epoch(), 1ms)) : "-";
}

std::string name_in(const Json& row) {
  return text_at(row, "name").empty() ? "(none)" : printable(text_at(row, "name"));
}

/// Only the rows that have an objective or had maintenance.
void say_objectives(const Json& report, const std::string& heading) {
  std::vector<std::vector<std::string>> rows = {
      {heading, "MAINTENANCE", "LOST IN IT", "WITH IT", "WITHOUT IT", "OBJECTIVE", "BUDGET LEFT", "RESULT"}};
  for (const Json& row : list_at(report, "targets")) {
    const auto objective = number_at(row, "objective");
    const auto left = number_at(row, "error_budget_left");
    if (!objective && !left && number_at(row, "maintenance_seconds").value_or(0) <= 0) continue;
    rows.push_back({name_in(row), span_in(row, "maintenance_seconds"), span_in(row, "lost_in_maintenance_seconds"),
                    share_in(row, "availability"), share_in(row, "availability_without_maintenance"),
                    objective ? fmt::format("{:.10g}%", *objective * 100) : "-", share_in(row, "error_budget_left", 1),
                    !left           ? "-"
                    : *left > -1e-9 ? "met"
                                    : "missed"});
  }
  if (rows.size() == 1) return;
  say("");
  say_table(rows);
}

void say_report(const Json& report) {
  const std::string heading = text_at(report, "by").empty() ? "TARGET" : text_at(report, "by");
  std::vector<std::vector<std::string>> rows = {{heading, "AVAILABILITY", "UPTIME", "OBSERVED", "DOWN", "DEGRADED",
                                                 "LATENCY", "P95", "SLOWEST", "INCIDENTS", "TO ACK", "TO RESOLVE"}};
  for (const Json& row : list_at(report, "targets")) {
    rows.push_back({name_in(row), share_in(row, "availability"), share_in(row, "uptime"), share_in(row, "coverage"),
                    span_in(row, "down_seconds"), span_in(row, "degraded_seconds"),
                    span_in(row, "latency_mean_seconds"), span_in(row, "latency_p95_seconds"),
                    span_in(row, "latency_max_seconds"), dump(member(row, "incidents")),
                    span_in(row, "time_to_acknowledge_seconds"), span_in(row, "time_to_resolve_seconds")});
  }
  say("From {} to {}\n", time_at(report, "since"), time_at(report, "until"));
  rows.size() == 1 ? say("No targets.") : say_table(rows);
  say_objectives(report, heading);
}

std::string csv_field(const Json& value) {
  if (!value.is_string()) return value.is_number() ? dump(value) : "";
  std::string text = printable(value.get<std::string>());
  // A spreadsheet would run it as a formula.
  if (trim(text).find_first_of("=+-@") == 0) text.insert(0, "'");
  // Some spreadsheets split at semicolons.
  return text.find_first_of(",;\"") == std::string::npos ? text : '"' + replace_all(text, "\"", "\"\"") + '"';
}

void say_csv(const Json& report) {
  std::vector<std::string> columns = {"name",
                                      "uptime",
                                      "coverage",
                                      "down_seconds",
                                      "degraded_seconds",
                                      "latency_mean_seconds",
                                      "latency_max_seconds",
                                      "incidents",
                                      "time_to_acknowledge_seconds",
                                      "time_to_resolve_seconds",
                                      "targets",
                                      "since",
                                      "until"};
  if (report.contains("servers")) columns.emplace_back("server");
  // New columns come last, so that a script which counts columns keeps working.
  columns.insert(columns.end(), {"availability", "availability_without_maintenance", "maintenance_seconds",
                                 "lost_in_maintenance_seconds", "objective", "error_budget_left",
                                 "error_budget_left_seconds", "latency_p95_seconds"});
  say(join(columns, ","));
  for (Json row : list_at(report, "targets")) {
    row.update({{"since", member(report, "since")}, {"until", member(report, "until")}});
    std::vector<std::string> fields;
    fields.reserve(columns.size());
    for (const std::string& column : columns) fields.push_back(csv_field(member(row, column)));
    say(join(fields, ","));
  }
}

Exit report_of_several(const Common& common, const Daemons& daemons, const Fields& query,
                       const ReportRequest& request) {
  const std::string by = request.by == "target" ? "" : request.by;
  std::map<std::string, control::History> histories;
  Json servers = Json::array();
  Exit exit = Exit::healthy;
  for (Response& response : daemons.ask_all({"GET", "history", query})) {
    auto history = response.ok() ? control::history_from(response.body) : std::nullopt;
    if (response.ok() && !history) response = {response.server, 0, {{"error", "its reply is not mcpcanary's"}}};
    Json& server = servers.emplace_back(Json{{"server", response.server}, {"answered", response.answered()}});
    if (!history) {
      server.update(response.body);
      exit = std::max(exit, say_responses({}, {response}, nullptr));
      continue;
    }
    server.update({{"since", response.body["since"]}, {"until", response.body["until"]}, {"by", text_or_null(by)}});
    histories[response.server] = std::move(*history);
  }
  const control::History all = control::join_histories(histories);
  const auto has_it = [&](const auto& target) { return target.second.labels.contains(by); };
  if (exit == Exit::healthy && !by.empty() && std::ranges::none_of(all.targets, has_it))
    return complain(Exit::bad_usage, fmt::format("no target has the label '{}'", printable(by)));
  Json report = histories.empty() ? Json::object() : control::uptime_report(all, by);
  report["servers"] = std::move(servers);
  if (common.json) say_json(report);
  // A spreadsheet would not show that a daemon is missing from it.
  if (request.csv && exit == Exit::healthy) say_csv(report);
  if (!request.csv && !common.json && !histories.empty()) say_report(report);
  return exit;
}

}  // namespace

Exit report(const Common& common, const ReportRequest& request) {
  if (request.csv && common.json) return complain(Exit::bad_usage, "give --csv or --json, not both");
  Fields query = {{"month", request.month}, {"since", request.since}, {"until", request.until}};
  for (const std::string& target : request.targets) query.emplace_back("target", target);
  for (const std::string& label : request.labels) query.emplace_back("label", label);
  return Daemons::with(common, [&](const Daemons& daemons) {
    if (daemons.count() > 1) return report_of_several(common, daemons, query, request);
    query.emplace_back("by", request.by);
    return say_responses(common, {daemons.ask({"GET", "report", query})}, request.csv ? say_csv : say_report);
  });
}

}  // namespace mcpcanary::commands
