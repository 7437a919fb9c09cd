// Maintenance, objectives and latency in a report, and the joining of several daemons' histories.
#include "daemon/control/uptime.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary::control {
namespace {

Spell spell_of(Duration from, Duration to, bool up = true, bool planned = false) {
  const Duration length = to - from;
  const Duration lost = up ? 0s : length;
  return {{noon + from, noon + to}, {length - lost, 0s, lost, lost, planned ? length : 0s, planned ? lost : 0s}};
}

/// As it arrives from a daemon that has stored these spells of one target, a few days later.
History history_with(const std::vector<Spell>& spells, const std::string& name = "a") {
  const auto database = storage::open_database(":memory:", storage::Access::daemon).value();
  for (const Spell& spell : spells) {
    Rollup rollup{.start = spell.period.since};
    rollup.add(spell);
    storage::add_rollups(*database, {{name, rollup}});
  }
  Settings settings;
  const auto target = std::make_shared<TargetSettings>();
  target->name = name;
  target->objective = 0.9;
  settings.targets = {target};
  const HistoryQuery query{.period = {noon - 12h, noon + 12h}, .with_spells = true};
  return history_from(history_json(read_history(*database, settings, query, noon + 9 * one_day))).value();
}

Json joined_row(const std::map<std::string, History>& histories, std::size_t nth = 0) {
  return uptime_report(join_histories(histories)).at("targets").at(nth);
}

TEST(Report, JudgesAnObjectiveWithoutMaintenance) {
  const Json row = joined_row(
      {{"one", history_with({spell_of(0h, 2h, false, true), spell_of(2h, 150min, false), spell_of(150min, 12h)})}});
  EXPECT_DOUBLE_EQ(row.at("availability"), 9.5 / 12);
  EXPECT_DOUBLE_EQ(row.at("availability_without_maintenance"), 0.95);
  EXPECT_NEAR(row.at("error_budget_left"), 0.5, 1e-9);
  EXPECT_EQ(row.at("error_budget_left_seconds"), 1800);
  EXPECT_EQ(row.at("maintenance_seconds"), 7200);
}

TEST(Report, CountsReplicasOnceAndFillsTheirGaps) {
  const History morning = history_with({spell_of(-12h, -2h), spell_of(-2h, -1h, false), spell_of(-1h, 2h)});
  const History evening =
      history_with({spell_of(-3h, -2h), spell_of(-2h, -1h, false), spell_of(-1h, 5h), spell_of(5h, 7h, false)});
  const std::map<std::string, History> all = {
      {"m", morning}, {"e", evening}, {"s", history_with({spell_of(0h, 1h)}, "b")}};
  const Json row = joined_row(all);
  EXPECT_DOUBLE_EQ(row.at("coverage"), 19.0 / 24);
  EXPECT_EQ(row.at("down_seconds"), 3 * 3600);
  EXPECT_EQ(row.at("server"), "e m");
  EXPECT_EQ(joined_row(all, 1).at("server"), "s");
}

TEST(Report, CountsAnIncidentThatSeveralDaemonsOpenedOnce) {
  History one = history_with({});
  History other = one;
  one.incidents = {{{"a"}, noon, {}, noon + 10min, "a"}, {{"a"}, noon + 1h, {}, noon + 70min, "a"}};
  other.incidents = {{{"a"}, noon + 1min, noon + 4min, noon + 12min, "a"}, {{"a"}, noon, {}, noon + 8min, "issuer"}};
  const Json row = joined_row({{"one", one}, {"other", other}});
  EXPECT_EQ(row.at("incidents"), 3);
  EXPECT_EQ(row.at("time_to_acknowledge_seconds"), 240);
  EXPECT_EQ(row.at("time_to_resolve_seconds"), 600);
}

TEST(Spells, LoseNoTimeHoweverManyThereAre) {
  check_property([](const std::vector<std::uint8_t>& lengths) {
    std::vector<Spell> spells;
    TimeSpent sum;
    Duration at{};
    for (const std::uint8_t length : lengths) {
      const Spell spell = spell_of(at, at + (length + 1) * 1s, length % 2 == 0, length % 3 == 0);
      at += spell.period.length() + (length % 5 == 0 ? 1min : 0min);
      sum += spell.time;
      add_spell(spells, spell, 10);
    }
    RC_ASSERT(spells.size() <= 10U);
    RC_ASSERT(unpacked_spells(packed(spells, noon), noon) == spells);
    std::vector<Spell> twice = spells;
    twice.insert(twice.end(), spells.begin(), spells.end());
    RC_ASSERT(time_in_any(twice) == sum);
  });
}

TEST(Latencies, GiveThe95thPercentileToWithinATwentieth) {
  LatencyCounts counts;
  EXPECT_FALSE(counts.quantile(0.95));
  for (int nth = 1; nth <= 1000; ++nth) counts.add(nth / 1000.0);
  EXPECT_NEAR(LatencyCounts::unpacked(counts.packed()).quantile(0.95).value(), 0.95, 0.95 / 20);
}

}  // namespace
}  // namespace mcpcanary::control
