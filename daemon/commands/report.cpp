#include "base/text.hpp"
#include "daemon/commands/daemons.hpp"

namespace mcpcanary::commands {
namespace {

void say_report(const Json& report) {
  const std::string by = text_at(report, "by");
  std::vector<std::vector<std::string>> rows = {{by.empty() ? "TARGET" : by, "AVAILABILITY", "UPTIME", "OBSERVED",
                                                 "DOWN", "DEGRADED", "LATENCY", "SLOWEST", "INCIDENTS", "TO ACK",
                                                 "TO RESOLVE"}};
  for (const Json& row : list_at(report, "targets")) {
    // Rounded down, so that one failure never reads as 100%.
    const auto share = [&](const char* name) {
      const auto value = number_at(row, name);
      return value ? fmt::format("{:.3f}%", std::floor(*value * 100'000) / 1000) : "-";
    };
    const auto span = [&](const char* name) {
      const double seconds = number_at(row, name).value_or(0);
      return seconds > 0 ? in_words(std::max<Duration>(from_unix(seconds).time_since_epoch(), 1ms)) : "-";
    };
    const std::string name = printable(text_at(row, "name"));
    rows.push_back({name.empty() ? "(none)" : name, share("availability"), share("uptime"), share("coverage"),
                    span("down_seconds"), span("degraded_seconds"), span("latency_mean_seconds"),
                    span("latency_max_seconds"), dump(member(row, "incidents")), span("time_to_acknowledge_seconds"),
                    span("time_to_resolve_seconds")});
  }
  say("From {} to {}\n", time_at(report, "since"), time_at(report, "until"));
  rows.size() == 1 ? say("No targets.") : say_table(rows);
}

std::string csv_field(const Json& value) {
  if (!value.is_string()) return value.is_number() ? dump(value) : "";
  std::string text = printable(value.get<std::string>());
  // A spreadsheet would run it as a formula.
  if (trim(text).find_first_of("=+-@") == 0) text.insert(0, "'");
  // Some spreadsheets split at semicolons.
  return text.find_first_of(",;\"") == std::string::npos ? text : '"' + replace_all(text, "\"", "\"\"") + '"';
}

Exit say_csv(const std::vector<Response>& responses) {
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
  if (responses.size() > 1) columns.emplace_back("server");
  columns.emplace_back("availability");
  for (const Response& response : responses) {
    if (!response.ok()) return say_responses({}, {response}, nullptr);
  }
  say(join(columns, ","));
  for (const Response& response : responses) {
    for (Json row : list_at(response.body, "targets")) {
      row.update({{"since", member(response.body, "since")},
                  {"until", member(response.body, "until")},
                  {"server", response.server}});
      std::vector<std::string> fields;
      fields.reserve(columns.size());
      for (const std::string& column : columns) fields.push_back(csv_field(member(row, column)));
      say(join(fields, ","));
    }
  }
  return Exit::healthy;
}

}  // namespace

Exit report(const Common& common, const ReportRequest& request) {
  if (request.csv && common.json) return complain(Exit::bad_usage, "give --csv or --json, not both");
  Fields query = {{"month", request.month}, {"since", request.since}, {"until", request.until}, {"by", request.by}};
  for (const std::string& target : request.targets) query.emplace_back("target", target);
  for (const std::string& label : request.labels) query.emplace_back("label", label);
  return Daemons::with(common, [&](const Daemons& daemons) {
    const auto responses = daemons.ask_all({"GET", "report", query});
    return request.csv ? say_csv(responses) : say_responses(common, responses, say_report);
  });
}

}  // namespace mcpcanary::commands
