#include <SQLiteCpp/Exception.h>

#include "alerts/incident_json.hpp"
#include "alerts/pending_alerts.hpp"
#include "contract/tools.hpp"
#include "probes/oauth/registration.hpp"
#include "probes/oauth/token_file.hpp"
#include "storage/baselines.hpp"
#include "storage/controls.hpp"
#include "storage/faults.hpp"
#include "storage/history.hpp"
#include "storage/incidents.hpp"
#include "storage/keys.hpp"
#include "storage/query.hpp"
#include "storage/tools.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary::storage {
namespace {

std::unique_ptr<Database> blank_database() { return open_database(":memory:", Access::daemon).value(); }

/// The JSON is what was said of each incident when the fixture was written.
std::vector<Incident> expect_incidents(Database& database, const Path& file) {
  const Json expected = Json::parse(read_file(file, limits::mebibyte).value());
  auto incidents = list_incidents(database, {});
  EXPECT_EQ(incidents.size(), expected.size());
  for (std::size_t at = 0; at < incidents.size(); ++at) {
    Json shown = public_json(incidents[at], load_timeline(database, incidents[at].id));
    shown["spiking_targets"] = incidents[at].spiking;
    for (const auto& field : expected.at(at).items()) EXPECT_EQ(shown[field.key()], field.value()) << field.key();
  }
  return incidents;
}

TEST(Database, OfTheFirstFormatOpensWhole) {
  const TemporaryFolder folder;
  std::filesystem::copy_file(SOURCE_FOLDER "/tests/fixtures/format-1.sqlite", folder / "db");
  const auto database = open_database(folder / "db", Access::daemon).value();
  EXPECT_EQ(database->execAndGet("PRAGMA journal_mode").getString(), "wal");

  const auto incidents = expect_incidents(*database, SOURCE_FOLDER "/tests/fixtures/format-1.incidents.json");
  ASSERT_EQ(incidents.size(), 2);
  EXPECT_EQ(incidents[0].notified.at("slack").cause, Cause::rotation_without_grace);
  EXPECT_THAT(load_outbox(*database), ElementsAre(testing::Field(&Notification::receiver, "hook")));

  KeyHistories issuers = load_issuers(*database);
  load_acceptances(*database, issuers);
  const KeyHistory& issuer = issuers.begin()->second;
  const auto& keys = issuer.ledger.records();
  ASSERT_EQ(keys.size(), 3);
  EXPECT_TRUE(issuer.ledger.strands_tokens(keys[0], incidents[0].opened_at));
  EXPECT_EQ(issuer.status.grace_period, 8h);
  EXPECT_THAT(issuer.accepted_by.targets_of(keys[0].key.id), ElementsAre("search"));
  const Controls controls = load_controls(*database, incidents[0].opened_at + 1min);
  EXPECT_EQ(controls.silences.at(0).matcher.causes, std::vector{Cause::timeout});
  EXPECT_EQ(std::tuple(controls.acknowledged.size(), controls.compromised.size(),
                       controls.requests.at(ControlRequest::refresh).size()),
            std::tuple(1, 1, 1));
  EXPECT_GT(load_mints(*database).at("main").used(incidents[0].opened_at), 1);
  EXPECT_TRUE(load_tools(*database).at("search").digests->contains("search"));
  EXPECT_GT(load_rollups(*database, "search", one_day).at(0).down, 0);
}

TEST(Rollup, EstimatesTheTimeOfProbesThatWereOnlyCountedByTheTargetsInterval) {
  const Rollup counted{.up = 6, .degraded = 2, .down = 2};
  EXPECT_EQ(counted.estimated_time(10s, 1h).observed(), 100s);
  EXPECT_EQ(counted.estimated_time(10s, 1h).lost, 30s);
  EXPECT_EQ(counted.estimated_time(30min, 1h).observed(), 1h);
}

TEST(Database, OfTheExtendedFirstFormatOpensWholeWithItsFiles) {
  const TemporaryFolder folder;
  const Path fixture = SOURCE_FOLDER "/tests/fixtures/format-1-extended";
  std::filesystem::copy_file(fixture / "state.sqlite", folder / "db");
  const auto database = open_database(folder / "db", Access::daemon).value();
  const Incident group = expect_incidents(*database, fixture / "incidents.json").at(0);
  EXPECT_EQ(std::tuple(group.members.size(), group.members.at("g1").labels.at("team")), std::tuple(3, "ml"));
  EXPECT_TRUE(group.notified.at("pager").acknowledged);
  const Controls controls = load_controls(*database, group.opened_at);
  EXPECT_EQ(controls.acknowledged.at(group.id).alarms, group.alarms);
  EXPECT_THAT(controls.silences.at(0).matcher.targets, ElementsAre("docs", "search"));
  EXPECT_EQ(controls.silences.at(0).by, "night shift");

  // Its outbox holds every member in each notification, of which g0 has left with the last.
  std::map<std::string, bool> firing;
  for (const Notification& notification : load_outbox(*database)) {
    for (const Alert& alert : alerts_of(notification)) firing[alert.state.subject.owner] = alert.firing;
  }
  EXPECT_EQ(firing, (std::map<std::string, bool>{{"g0", false}, {"g1", true}, {"g2", true}, {"g3", true}}));

  const auto baselines = load_baselines(*database);
  EXPECT_TRUE(baselines.at("search").legacy && baselines.at("portal").sign_in.contains("registration"));
  const auto issuers = load_issuers(*database);
  const auto& [issuer, history] = *issuers.begin();
  EXPECT_TRUE(history.ledger.records().at(0).superseded_at && history.status.renewed_at);
  EXPECT_EQ(load_key_actions(*database, issuer, Time::min(), Time::max(), 9).at(0).message,
            "A refresh was asked for by pipeline");
  const Rollup day = load_rollups(*database, "g0", one_day).at(0);
  EXPECT_EQ(std::tuple(day.up, day.down, day.timed, day.time.down), std::tuple(31, 8, 39, 1970ms));

  EXPECT_EQ(oauth::load_client(fixture / "state.sqlite.client-af7451b13c08").value().id,
            "e8211738-3c79-4546-aef7-3d45dd3e4c3d");
  EXPECT_EQ(oauth::parse_tokens(read_file(fixture / "state.sqlite.tokens", limits::mebibyte).value()).value().size(),
            2);
}

TEST(Acknowledgement, EndsWithTheNextAlarm) {
  const auto database = blank_database();
  Incident incident{.id = 1, .opened_at = noon};
  save_incident(*database, incident);
  for (; incident.alarms < 2; ++incident.alarms) {
    save_incident(*database, incident);
    EXPECT_THAT(load_controls(*database, noon).acknowledged, IsEmpty());
    acknowledge(*database, 1, noon);
    save_incident(*database, incident);
    EXPECT_EQ(load_controls(*database, noon).acknowledged.at(1).alarms, incident.alarms);
  }
}

TEST(Database, WritesRecordsOfTheFirstFormatAsItReadThem) {
  const TemporaryFolder folder;
  std::filesystem::copy_file(SOURCE_FOLDER "/tests/fixtures/format-1.sqlite", folder / "db");
  const auto database = open_database(folder / "db", Access::daemon).value();
  const auto details = [&] {
    std::vector<std::string> all;
    Query rows(*database,
               "SELECT detail FROM incidents UNION ALL SELECT detail FROM keys UNION ALL SELECT detail FROM outbox");
    while (rows.next_row()) all.push_back(rows.text(0));
    return all;
  };
  const auto before = details();
  for (const Incident& incident : list_incidents(*database, {})) save_incident(*database, incident);
  for (const auto& [name, history] : load_issuers(*database)) save_keys(*database, name, history.ledger.records());
  for (const Notification& notification : load_outbox(*database)) {
    dequeue(*database, notification.id);
    enqueue(*database, notification);
  }
  EXPECT_EQ(before.size(), 6);
  EXPECT_EQ(details(), before);
}

TEST(Database, OfTheFifthFormatOpensWithItsMaintenanceAndItsBrokenFile) {
  const TemporaryFolder folder;
  std::filesystem::copy_file(SOURCE_FOLDER "/tests/fixtures/format-5.sqlite", folder / "db");
  const auto database = open_database(folder / "db", Access::daemon).value();
  const Rollup day = load_rollups(*database, "search", one_day).at(0);
  EXPECT_GT(day.time.lost_in_maintenance, 0s);
  EXPECT_LT(day.time.maintenance, day.time.observed());
  EXPECT_EQ(time_in_any(day.spells), day.time);
  EXPECT_LT(day.latency_counts.quantile(0.5).value(), day.latency_max * 1.05);
  const Incident broken = list_incidents(*database, {.cause = Cause::config_broken}).at(0);
  EXPECT_EQ(broken.finding.subject, (Subject{Scope::file, "teams/search.yaml"}));
  EXPECT_EQ(broken.daemon.size(), 16);
}

TEST(Database, OfTheFourthFormatOpensWithItsDefinitionsAndChecks) {
  const TemporaryFolder folder;
  std::filesystem::copy_file(SOURCE_FOLDER "/tests/fixtures/format-4.sqlite", folder / "db");
  const auto database = open_database(folder / "db", Access::daemon).value();
  prune_tools(*database);
  const Json search = contract::definition_of(load_tools(*database).at("search").digests->at("search"));
  EXPECT_EQ(text_at(search, "description"), "Search the documents of a team.");
  EXPECT_EQ(texts_at(member(search, "outputSchema"), "required"), (std::vector<std::string>{"documents", "total"}));
  std::set<std::string> faults;
  for (const auto& [check, fault, standing, member] : load_faults(*database))
    faults.insert(fmt::format("{}/{}: {}", name_of(check.topic), check.key, name_of(fault.finding.cause)));
  EXPECT_THAT(faults, testing::ElementsAre("contract/: contract_broken",
                                           "refusal/check readers cannot purge: auth_not_enforced",
                                           "steps/check find and read: assertion_failed"));
}

TEST(Database, OfTheThirdFormatOpensWithItsFaults) {
  const TemporaryFolder folder;
  std::filesystem::copy_file(SOURCE_FOLDER "/tests/fixtures/format-3.sqlite", folder / "db");
  const auto database = open_database(folder / "db", Access::daemon).value();
  expect_incidents(*database, SOURCE_FOLDER "/tests/fixtures/format-3.incidents.json");
  std::vector<std::string> faults;
  for (const auto& [check, fault, standing, member] : load_faults(*database)) {
    faults.push_back(fmt::format("{} {} {} in {}", name_of(check.topic), name_of(fault.finding.cause),
                                 name_of(standing.extent), member.incident));
  }
  EXPECT_THAT(faults, testing::UnorderedElementsAre("key rotation_without_grace total in 1",
                                                    "tokens rotation_without_grace total in 1",
                                                    "health http_error total in 2"));
  EXPECT_EQ(load_baselines(*database).at("t0").failing_health->state, TargetState::down);
  EXPECT_GT(load_rollups(*database, "t0", one_day).at(0).time.lost, 0s);
}

TEST(Database, OfAnOlderFormatIsReadWithoutBeingChanged) {
  for (const char* fixture : {"format-1.sqlite", "format-1-extended/state.sqlite"}) {
    const TemporaryFolder folder;
    std::filesystem::copy_file(Path(SOURCE_FOLDER "/tests/fixtures") / fixture, folder / "db");
    const auto reader = open_database(folder / "db", Access::reader).value();
    EXPECT_THAT(list_incidents(*reader, {}), testing::Not(IsEmpty()));
    EXPECT_THAT(load_key_actions(*reader, "none", Time(), noon, 1), IsEmpty());
    EXPECT_EQ(Database((folder / "db").string()).execAndGet("PRAGMA user_version").getInt(), 1);
  }
}

TEST(Database, MigratesWhollyOrNotAtAll) {
  const auto database = blank_database();
  std::vector<Migration> steps(migrations().begin(), migrations().end());
  steps.push_back([](Database& one) { one.exec("CREATE TABLE later (a)"); });
  steps.push_back([](Database& one) { one.exec("not SQL"); });
  EXPECT_THROW(migrate(*database, steps), SQLite::Exception);
  EXPECT_FALSE(database->tableExists("later"));
  steps.pop_back();
  migrate(*database, steps);
  EXPECT_TRUE(database->tableExists("later"));
  EXPECT_EQ(database->execAndGet("PRAGMA user_version").getInt(), steps.size());
}

TEST(Retention, DropsWhatEndedLongAgoAndNeverAnOpenIncident) {
  const auto database = blank_database();
  save_incident(*database, {.id = 1, .opened_at = noon});
  save_incident(*database, {.id = 2, .opened_at = noon, .resolved_at = noon + 5 * one_day});
  save_incident(*database, {.id = 3, .opened_at = noon, .resolved_at = noon});
  append_timeline(*database, 3, {{noon, EntryKind::opened, "'); DROP TABLE incidents; --"}});
  for (int day = 0; day < 12; ++day) add_rollups(*database, {{"a", {noon + day * one_day, 1}}});
  prune(*database, noon + 11 * one_day, 10 * one_day);
  EXPECT_THAT(list_incidents(*database, {}),
              ElementsAre(testing::Field(&Incident::id, 2), testing::Field(&Incident::id, 1)));
  EXPECT_THAT(load_timeline(*database, 3), IsEmpty());
  EXPECT_EQ(last_incident_id(*database), 3);
  EXPECT_EQ(load_rollups(*database, "a", one_day).size(), 11);
  EXPECT_EQ(load_rollups(*database, "a", 1h).size(), 3);
}

}  // namespace
}  // namespace mcpcanary::storage
