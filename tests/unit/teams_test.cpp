// Included files, and who is to blame when they do not fit together.
#include <fstream>

#include "alerts/maintenance.hpp"
#include "config/last_good.hpp"
#include "config/parts.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

std::string targets_named(const std::string& names, const std::string& keys = "") {
  std::string text = "targets:\n";
  for (const std::string& name : split(names, " "))
    text += fmt::format("  - {{name: {0}, url: \"https://{0}.example/mcp\", {1}}}\n", name, keys);
  return text;
}

const std::string shared_credential = "credentials: {shared: {type: bearer, token: t}}\n";

class Teams : public testing::Test {
 protected:
  void write(const std::string& name, const std::string& text) { std::ofstream(folder_ / name) << text; }
  void remove(const std::string& name) { std::filesystem::remove(folder_ / name); }
  std::string relative(const std::string& text) const { return replace_all(text, (folder_ / "").string(), ""); }

  /// The targets in force and then the broken files, or else the problems.
  std::string load(bool skips = true) {
    const auto loaded = parse_settings(main_, folder_ / "main.yml",
                                       {.skips_broken_files = skips, .running = running_ ? &*running_ : nullptr});
    std::vector<std::string> words;
    for (const Problem& problem : loaded ? Problems() : loaded.error()) words.push_back(problem.text());
    if (!loaded) return relative("refused: " + join(words, "\n"));
    running_ = *loaded;
    EXPECT_TRUE(save_last_good(*loaded, {}));
    for (const auto& target : loaded->targets) words.push_back(target->name);
    for (const BrokenFile& file : loaded->broken_files) words.push_back((file.kept ? "kept:" : "without:") + file.file);
    return relative(join(words, " "));
  }
  std::string restart() {
    running_.reset();
    return load();
  }
  std::string first_problem() const { return relative(running_.value().broken_files.at(0).problems.at(0)); }

  TemporaryFolder folder_;
  std::string main_ = "include: ['*.yaml']\n";
  std::optional<Settings> running_;
};

TEST_F(Teams, DefaultsLieOverThoseOfTheMainFileAndStayInTheirOwn) {
  main_ += "defaults: {interval: 30s, timeout: 3s, labels: {env: prod, team: none}}";
  write("a.yaml",
        "defaults: {interval: 5s, objective: 99.5%, labels: {team: a}}\n" + targets_named("a", "labels: {tier: 1}"));
  write("b.yaml", targets_named("b"));
  ASSERT_EQ(load(), "a b");
  const auto& targets = running_->targets;
  EXPECT_EQ(std::tuple(targets[0]->cadence.interval, targets[0]->cadence.timeout, targets[0]->objective),
            std::tuple(5s, 3s, 0.995));
  EXPECT_EQ(targets[0]->labels, (Labels{{"env", "prod"}, {"team", "a"}, {"tier", "1"}}));
  EXPECT_EQ(std::tuple(targets[1]->cadence.interval, targets[1]->objective.has_value()), std::tuple(30s, false));
}

TEST_F(Teams, AClashGivesBothPlaces) {
  const std::string text =
      shared_credential + "receivers: [{type: slack, url: 'https://a.example'}]\n" + targets_named("a");
  write("a.yaml", text);
  write("b.yaml", "\n" + text);
  EXPECT_EQ(
      load(false),
      "refused: b.yaml:2: credentials.shared: duplicate name: another credential is called 'shared', at a.yaml:1\n"
      "b.yaml:3: receivers[0].name: duplicate name: another receiver is called 'slack', at a.yaml:2\n"
      "b.yaml:5: targets[0].name: duplicate name: another target is called 'a', at a.yaml:4");
}

TEST_F(Teams, ABrokenFileKeepsItsLastGoodVersionThroughARestart) {
  write("b.yaml", targets_named("b"));
  for (const std::string& broken :
       {targets_named("a", "intervall: 5s"), std::string(), std::string("# only this\n"), std::string("targets: [\n"),
        std::string("- a"), "listen: ':1'\n" + targets_named("a"), targets_named("a", "credential: lost")}) {
    write("a.yaml", targets_named("a"));
    ASSERT_EQ(load(), "a b");
    write("a.yaml", broken);
    write("c.yaml", targets_named("c"));
    EXPECT_EQ(load(), "a b c kept:a.yaml") << broken;
    EXPECT_EQ(restart(), "a b c kept:a.yaml") << broken;
    EXPECT_THAT(load(false), testing::StartsWith("refused: a.yaml:"));
    remove("c.yaml");
  }
  remove("a.yaml");
  EXPECT_EQ(load(), "b");
  write("a.yaml", "defaults: {labels: {team: a}}\ntargts: []");
  EXPECT_EQ(restart(), "b without:a.yaml");
  EXPECT_EQ(running_->broken_files.at(0).labels, (Labels{{"team", "a"}}));
}

TEST_F(Teams, TheFileThatChangedIsToBlame) {
  write("a.yaml", shared_credential + targets_named("a"));
  write("b.yaml", targets_named("b", "credential: shared"));
  ASSERT_EQ(load(), "a b");
  write("a.yaml", shared_credential + targets_named("a b"));
  EXPECT_EQ(load(), "a b kept:a.yaml");
  EXPECT_THAT(first_problem(), testing::AllOf(HasSubstr("a.yaml:4"), HasSubstr("b.yaml:2")));
  write("b.yaml", targets_named("b b2", "credential: shared"));
  EXPECT_EQ(load(), "a b b2 kept:a.yaml");
  write("a.yaml", targets_named("a"));
  EXPECT_EQ(load(), "a b b2 kept:a.yaml");
  remove("a.yaml");
  EXPECT_EQ(load(), "a b b2 kept:a.yaml");
  EXPECT_THAT(first_problem(), HasSubstr("there is no credential 'shared'"));
  write("b.yaml", targets_named("b a"));
  EXPECT_EQ(load(), "b a");
}

TEST_F(Teams, AnEditOfTheMainFileThatWouldDropATeamIsRefused) {
  main_ += shared_credential;
  write("a.yaml", targets_named("a", "credential: shared"));
  ASSERT_EQ(load(), "a");
  main_ = "include: a.yaml";
  EXPECT_EQ(load(), "refused: a.yaml:2: targets[0].credential: there is no credential 'shared'");
  EXPECT_EQ(restart(), "without:a.yaml");
}

TEST_F(Teams, ALostSecretOrABrokenContractOrTargetFileDropsNoTarget) {
  main_ += "target_files: found.json";
  write("secret", "t");
  write("contract.json", R"({"tools": []})");
  write("found.json", R"([{"targets": ["f.example"]}])");
  write("a.yaml", "credentials: {own: {type: bearer, token_file: secret}}\n" + targets_named("a", "credential: own"));
  write("b.yaml", targets_named("b", "contract: contract.json"));
  ASSERT_EQ(load(), "a b f.example/mcp");
  remove("secret");
  write("contract.json", "{");
  write("found.json", "");
  EXPECT_EQ(load(), "a b f.example/mcp kept:a.yaml kept:contract.json kept:found.json");
  EXPECT_EQ(restart(), "a b f.example/mcp kept:a.yaml kept:contract.json kept:found.json");
  EXPECT_THAT(running_->broken_files.at(1).targets, ElementsAre("b"));
}

TEST_F(Teams, AnIncidentQuotesNothingThatMayBeASecret) {
  for (const char* keys : {"type: bearer, token:hunter2", "type: bearer, token_file: hunter2", "type: hunter2",
                           "type: bearer, token: a, hunter2", "type: bearer, token: a, leeway: hunter2",
                           "type: bearer, token: a, managed: hunter2"}) {
    write("a.yaml", fmt::format("credentials:\n  own: {{{}}}\n", keys));
    ASSERT_EQ(load(), "without:a.yaml");
    EXPECT_THAT(relative(join(running_->broken_files.at(0).problems, "\n")),
                testing::AllOf(HasSubstr("a.yaml:2: credentials.own"), Not(HasSubstr("hunter2"))));
  }
}

TEST_F(Teams, AWindowWithoutAFilterCoversOnlyItsOwnFile) {
  const std::string window = "maintenance: [{start: '00:00', duration: 1d}]\n";
  write("a.yaml", window + targets_named("a"));
  write("b.yaml", targets_named("b"));
  write("c.yaml", window + "targets: []");
  ASSERT_EQ(load(), "a b");
  EXPECT_TRUE(in_maintenance({*running_->targets[0], ""}, running_->maintenance, noon));
  EXPECT_FALSE(in_maintenance({*running_->targets[1], ""}, running_->maintenance, noon));
}

TEST(Windows, FollowDaylightSaving) {
  const auto starts = [](const char* zone, Duration start, const std::string& from, std::bitset<7> days = 0x7F) {
    const Time since = parse_time(from).value();
    std::vector<std::string> times;
    for (const Period& opening :
         openings_of({days, start, 1h, {}, TimeZone::find(zone).value()}, {since, since + 3 * one_day}))
      times.push_back(rfc3339(opening.since).substr(8, 8));
    return join(times, " ");
  };
  // On the second day, 02:30 is skipped in spring and comes twice in autumn.
  EXPECT_EQ(starts("Europe/Berlin", 150min, "2026-03-28"), "28T01:30 29T01:00 30T00:30");
  EXPECT_EQ(starts("Europe/Berlin", 150min, "2026-10-24"), "24T00:30 25T00:30 26T01:30");
  EXPECT_EQ(starts("America/New_York", 22h, "2045-07-01"), "01T02:00 02T02:00 03T02:00");
  // Monday morning there is Sunday evening in UTC.
  EXPECT_EQ(starts("Pacific/Auckland", 6h, "2026-01-03", 0b10), "04T17:00");
  for (const char* name : {"Europe/Berlim", "localtime", "/etc/passwd", "Europe/../UTC", "Europe"})
    EXPECT_FALSE(TimeZone::find(name)) << name;
}

TEST(Objectives, ArePercentagesBelowAHundred) {
  for (const char* text : {"99.9%", "99.9 %", "99.9", " 99.90% "}) EXPECT_EQ(parse_objective(text), 0.999) << text;
  for (const char* text : {"0.999", "100%", "0%", "-5%", "99,9%", "three nines", "%", "nan", "9e1"})
    EXPECT_FALSE(parse_objective(text)) << text;
}

}  // namespace
}  // namespace mcpcanary
