#include "daemon/control/uptime.hpp"
#include "daemon/web/access.hpp"
#include "storage/history.hpp"
#include "storage/incidents.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

const std::string admin_token(24, 'a');

int status_of_write(web::Request request, const std::string& token = admin_token) {
  request.method = "POST";
  request.authorization = Secret("Bearer " + token);
  request.host = "monitor:9788";
  const auto denial = web::check_access(request, {Secret("reader"), Secret(admin_token)},
                                        Url::parse("https://canary.example/mcp").value());
  return denial ? denial->status : 200;
}

TEST(Access, LetsOnlyItsOwnOriginWrite) {
  for (const char* own : {"", "http://monitor:9788", "https://MONITOR:9788", "https://canary.example"})
    EXPECT_EQ(status_of_write({.origin = own}), 200) << own;
  for (const char* other : {"null", "http://monitor", "http://monitor:9788.evil.example", "http://canary.example"})
    EXPECT_EQ(status_of_write({.origin = other}), 403) << other;
  EXPECT_EQ(status_of_write({.origin = "https://proxy.example", .fetch_site = "same-origin"}), 200);
  EXPECT_EQ(status_of_write({.fetch_site = "same-site"}), 403);
  EXPECT_EQ(status_of_write({}, "reader"), 403);
  EXPECT_EQ(status_of_write({}, admin_token + "a"), 401);
}

TEST(Access, IgnoresAnAdminTokenWhoseFileHasBecomeShortOrUnreadable) {
  for (const std::string token : {"short", ""}) {
    const web::Request request{.method = "POST", .authorization = Secret("Bearer " + token)};
    EXPECT_EQ(web::check_access(request, {std::nullopt, Secret(token)}, {}).value().status, 401);
  }
}

TEST(UptimeReport, EstimatesTimeFromTheCountsOfAnEarlierReleaseAndKeepsToItsPeriod) {
  const auto database = storage::open_database(":memory:", storage::Access::daemon).value();
  const Time day = std::chrono::floor<std::chrono::days>(noon);
  const Time now = noon + 4 * one_day;
  // Half a day at a probe a minute, a day with twice as many probes as minutes, and two hours that were timed.
  storage::add_rollups(*database, {{"a", {day, 540, 0, 180}},
                                   {"a", {day + one_day, 2880}},
                                   {"a", {.start = now - 3h, .up = 1, .timed = 1, .time = {.up = 1h}}},
                                   {"a", {.start = now - 2h, .down = 900, .timed = 900, .time = {.down = 1h}}}});
  storage::save_incident(
      *database,
      {.id = 1, .targets = {"a"}, .opened_at = noon, .resolved_at = noon + 1h, .acknowledged_at = noon + 1min});
  storage::save_incident(*database,
                         {.id = 2, .targets = {"a"}, .opened_at = noon, .resolved_at = noon, .merged_into = 1});
  const auto row = [&](Time since, Time until) {
    return control::uptime_report(
               control::read_history(*database, {}, {control::recorded_period({since, until}, now)}, now))
        .at("targets")
        .at(0);
  };
  const Json first_day = row(noon, noon + 1h);
  EXPECT_EQ(Json::array({first_day["uptime"], first_day["coverage"], first_day["incidents"],
                         first_day["time_to_acknowledge_seconds"], first_day["time_to_resolve_seconds"]}),
            Json::array({0.75, 0.5, 1, 60, 3600}));
  EXPECT_EQ(row(day + one_day, day + 2 * one_day)["coverage"], 1);
  EXPECT_EQ(row(now - 3h, now - 2h)["uptime"], 1);
  EXPECT_EQ(row(now - 3h, now)["uptime"], 0.5);
  EXPECT_EQ(row(day, now + one_day)["down_seconds"], 4 * 3600);
}

}  // namespace
}  // namespace mcpcanary
