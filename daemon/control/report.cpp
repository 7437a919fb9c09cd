#include "daemon/control/handlers.hpp"
#include "daemon/control/uptime.hpp"

namespace mcpcanary::control {
namespace {

Period month_around(Time time) {
  using namespace std::chrono;
  const year_month_day date(floor<days>(time));
  const year_month_day first = date.year() / date.month() / 1;
  return {sys_days(first), sys_days(first + months(1))};
}

Period read_period(Parameters& given, Time now) {
  const std::string month = given.text("month");
  const auto since = given.time("since");
  const auto until = given.time("until");
  const auto first_day = month.empty() ? until.value_or(now + 1ms) - 1ms : parse_time(month + "-01");
  if (!first_day) given.complain("month must be a year and a month, such as 2026-01");
  if (!month.empty() && (since || until)) given.complain("give a month or a range, not both");
  const Period whole = month_around(first_day.value_or(now));
  const Period period{since.value_or(whole.since), until.value_or(whole.until)};
  if (period.since > now) given.complain("the period has not begun");
  if (period.since >= period.until) given.complain("the period must begin before it ends");
  return period;
}

HistoryQuery read_query(Parameters& given, Time now) {
  return {recorded_period(read_period(given, now), now), given.texts("target"), given.labels("label")};
}

}  // namespace

Outcome report(Parameters& given, Context& context) {
  const Time now = wall_now();
  const HistoryQuery query = read_query(given, now);
  const std::string by = given.text("by") == "target" ? "" : given.text("by");
  const auto has_it = [&](const auto& target) { return target->labels.contains(by); };
  if (!by.empty() && context.settings.shard.count == 1 && std::ranges::none_of(context.settings.targets, has_it))
    given.complain(fmt::format("no target has the label '{}'", printable(by)));
  if (const auto complaint = given.complaint()) return error_outcome(400, *complaint);
  return {200, uptime_report(read_history(context.database(), context.settings, query, now), by)};
}

Outcome report_history(Parameters& given, Context& context) {
  const Time now = wall_now();
  HistoryQuery query = read_query(given, now);
  query.with_spells = true;
  if (const auto complaint = given.complaint()) return error_outcome(400, *complaint);
  return {200, history_json(read_history(context.database(), context.settings, query, now))};
}

}  // namespace mcpcanary::control
