// The simulator's judge on its own: the rule of truth, the score, and the faults that the models draw.

#include "base/json.hpp"
#include "tests/sim/judge/alerts.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary::sim {
namespace {

Time at_minute(double minute) { return story_start + std::chrono::round<Duration>(minute * 1min); }

/// One in `every` calls to a server fails.
struct Failing {
  double from = 0;
  double until = 0;
  int every = 1;
  std::string server = "search";
  Culprit culprit = {"search"};
  Victim victim = Victim::signed_in;
};

std::vector<Outage> outages_of(const std::vector<Failing>& faults) {
  std::vector<Harm> harms;
  for (const Failing& fault : faults) {
    for (Time when = at_minute(fault.from); when < at_minute(fault.until); when += 1s * fault.every)
      harms.push_back({when, fault.server, fault.victim, fault.culprit, Cause::http_error});
  }
  std::ranges::stable_sort(harms, {}, &Harm::when);
  return find_outages(harms);
}

Page page_about(const std::string& server, double from, double until = 999) {
  return {.at = at_minute(from), .blamed = server, .servers = {server}, .ended_at = at_minute(until)};
}

/// The names of the faults and excuses, in order.
std::string findings_for(const std::vector<Failing>& faults, const std::vector<Page>& pages,
                         const std::vector<Page>& other_pages = {}) {
  Scorecard card;
  score(outages_of(faults), {pages, {}}, {other_pages, {}}, card);
  std::vector<std::string> names;
  names.reserve(card.monitor.findings.size());
  for (const std::string& line : card.monitor.findings) names.push_back(line.substr(0, line.find(':')));
  return join(names, " ");
}

TEST(Truth, SaysWhetherAPageIsFalseAllowedOrDue) {
  const auto truth = [](const Failing& fault) -> std::string {
    const auto outages = outages_of({fault});
    if (outages.size() != 1) return count_of(outages.size(), "outage");
    return outages[0].due_at ? fmt::format("due in {} min", (*outages[0].due_at - story_start) / 1min) : "either";
  };
  EXPECT_EQ(truth({0, 40.0 / 60}), "0 outages");
  EXPECT_EQ(truth({0, 3, 10}), "0 outages");
  EXPECT_EQ(truth({0, 24 * 60, 50}), "0 outages");
  EXPECT_EQ(truth({0, 2}), "either");
  EXPECT_EQ(truth({0, 10, 4}), "either");
  EXPECT_EQ(truth({0, 60}), "due in 3 min");
  EXPECT_EQ(truth({0, 60, 4}), "due in 14 min");
  EXPECT_EQ(truth({0, 120, 10}), "due in 59 min");
  EXPECT_EQ(truth({0, 60, 1, "", {"monitor"}, Victim::monitor}), "either");
}

TEST(Truth, SteadyNoiseDoesNotProlongAnOutage) {
  const auto outages = outages_of({{0, 600, 50}, {100, 110}});
  ASSERT_EQ(outages.size(), 1);
  EXPECT_GE(outages[0].began, at_minute(99.5));
  EXPECT_LE(outages[0].ended, at_minute(110.5));
  EXPECT_TRUE(outages[0].total);
}

TEST(Truth, HasOneOutageForEachBrokenPartUntilCalmReturns) {
  EXPECT_EQ(outages_of({{0, 10}, {14, 20}}).size(), 1);
  EXPECT_EQ(outages_of({{0, 10}, {16, 20}}).size(), 2);
  EXPECT_EQ(outages_of({{0, 10, 1, "a", {"edge"}}, {2, 12, 1, "b", {"edge"}}}).size(), 1);
  EXPECT_EQ(outages_of({{0, 10, 1, "a", {"auth", "jwks"}}, {0, 10, 1, "a", {"auth", "token"}}}).size(), 2);
}

TEST(Score, NamesEachFaultAndEachExcuse) {
  const Failing down{10, 30};
  const Page good = page_about("search", 11, 32);
  EXPECT_EQ(findings_for({down}, {good}), "");
  EXPECT_EQ(findings_for({}, {good}), "false_page");
  EXPECT_EQ(findings_for({down}, {page_about("billing", 11)}), "false_page missed");
  EXPECT_EQ(findings_for({down}, {}, {good}), "missed missed_alone");
  EXPECT_EQ(findings_for({down}, {page_about("search", 14)}), "late");
  EXPECT_EQ(findings_for({down}, {page_about("search", 31)}), "near_outage late");
  EXPECT_EQ(findings_for({down}, {page_about("search", 33)}), "false_page missed");
  EXPECT_EQ(findings_for({down}, {page_about("search", 2)}), "false_page already_paged");
  EXPECT_EQ(findings_for({down}, {page_about("search", 2, 12)}), "false_page missed");
  EXPECT_EQ(findings_for({down}, {page_about("search", 11, 15), page_about("search", 17)}), "all_clear further_page");
  EXPECT_EQ(findings_for({down}, {page_about("search", 11, 15), page_about("search", 15)}),
            "other_page_open further_page");
  EXPECT_EQ(findings_for({down}, {page_about("search", 11, 29.5)}), "little_loss_left");
  EXPECT_EQ(findings_for({{10, 12}}, {good}), "paged_in_band");
  EXPECT_EQ(findings_for({{10, 12}}, {}), "silent_in_band");
}

TEST(Score, HoldsAPageToThePartAndTheCause) {
  const auto both = [](const Culprit& culprit) {
    return std::vector<Failing>{{10, 30, 1, "a", culprit}, {10, 30, 1, "b", culprit}};
  };
  const auto page = [](const std::string& blamed, bool of_group, Cause cause = Cause::http_error) {
    return std::vector<Page>{{at_minute(11), blamed, {"a", "b"}, cause, of_group}};
  };
  const Culprit address{"cluster", "", true};
  const Culprit way_to_issuer{"auth", "servers", true};
  EXPECT_EQ(findings_for(both({"edge"}), page("edge", true)), "");
  EXPECT_EQ(findings_for(both({"edge"}), page("auth", false)), "wrong_thing");
  EXPECT_EQ(findings_for(both({"edge"}), page("edge", true, Cause::timeout)), "wrong_cause");
  EXPECT_EQ(findings_for(both({"edge"}), page("edge", true, Cause::intermittent_failure)), "wrong_cause");
  EXPECT_EQ(findings_for(both(address), page("", true)), "");
  EXPECT_EQ(findings_for(both(address), page("auth", true)), "wrong_thing");
  EXPECT_EQ(findings_for(both(address), {page_about("a", 11), page_about("b", 11)}),
            "wrong_thing further_page wrong_thing");
  EXPECT_EQ(findings_for({{10, 30, 1, "a", address}}, {page_about("a", 11)}), "only_server");
  EXPECT_EQ(findings_for(both(way_to_issuer), page("auth", true)), "");
  EXPECT_EQ(findings_for(both(way_to_issuer), page("auth", false)), "wrong_thing");
}

TEST(Score, ChecksTwoFaultsAsItDoesOne) {
  const std::vector<Failing> faults = {{10, 30}, {12, 40, 1, "billing", {"billing"}}};
  EXPECT_EQ(findings_for(faults, {page_about("search", 11)}), "missed");
  EXPECT_EQ(findings_for(faults, {page_about("search", 11), page_about("billing", 20, 31)}), "all_clear late");
}

TEST(Score, ExcusesOnlyAPageThatOwnsUpToBlindness) {
  const Failing blind{10, 30, 1, "", {"monitor"}, Victim::monitor};
  EXPECT_EQ(findings_for({blind}, {page_about("monitor", 11)}), "blind");
  EXPECT_EQ(findings_for({blind}, {page_about("search", 11)}), "false_page");
  EXPECT_EQ(findings_for({blind}, {}), "");
}

TEST(Score, CountsTheMinutesShownAsUpWhileUsersFail) {
  Conduct always_up;
  for (Time when = story_start; when < at_minute(60); when += glance_every) {
    for (const char* server : {"search", "billing"}) always_up.shown_up[server].push_back(when);
  }
  Scorecard card;
  score(outages_of({{10, 30}, {20, 35, 1, "search", {"auth"}, Victim::signing_in}}), always_up, {}, card);
  EXPECT_EQ(card.monitor.sum(Figure::minutes_shown_up), 25);
  EXPECT_EQ(card.plain_monitor.sum(Figure::minutes_shown_up), 0);
}

TEST(Pages, BeginWithTheFirstCriticalAlertAndBlameWhatItNames) {
  const auto alert = [](double minute, int id, Event event, Severity severity, const char* scope, const char* words) {
    return Alert{at_minute(minute),     id, event, Cause::http_error, severity, words, "", {}, {"a"}, scope,
                 "https://auth.example"};
  };
  const auto pages = pages_in(incidents_in({alert(1, 1, Event::opened, Severity::warning, "issuer", ""),
                                            alert(2, 2, Event::opened, Severity::warning, "target", ""),
                                            alert(3, 3, Event::opened, Severity::critical, "group",
                                                  "3 targets at https://edge.example fail, like a"),
                                            alert(4, 1, Event::escalated, Severity::critical, "issuer", ""),
                                            alert(5, 1, Event::resolved, Severity::critical, "issuer", "")}),
                              {{"auth", {"a", "b"}}, {"edge", {}}, {"a", {}}, {"b", {}}});
  ASSERT_EQ(pages.size(), 2);
  EXPECT_EQ(std::tuple(pages[0].blamed, pages[0].servers.size(), pages[0].ended_at),
            std::tuple("edge", 1, Time::max()));
  EXPECT_EQ(std::tuple(pages[1].blamed, pages[1].servers.size(), pages[1].ended_at),
            std::tuple("auth", 2, at_minute(5)));
  EXPECT_EQ(pages[1].at, at_minute(4));
}

TEST(Delivery, TellsAllOnlyFromTheOpeningToWhatIsStored) {
  const Alert opened{.event = Event::opened, .cause = Cause::timeout};
  const Alert escalated{.event = Event::escalated, .cause = Cause::http_error};
  const Alert resolved{.event = Event::resolved, .cause = Cause::timeout};
  Incident stored;
  stored.finding.cause = Cause::timeout;
  EXPECT_TRUE(tells_all({opened}, stored));
  for (const auto& alerts :
       std::vector<std::vector<Alert>>{{}, {opened, opened}, {opened, escalated}, {opened, resolved}})
    EXPECT_FALSE(tells_all(alerts, stored)) << outline(alerts);
  stored.resolved_at = at_minute(1);
  EXPECT_TRUE(tells_all({opened, escalated, resolved}, stored));
  for (const auto& alerts :
       std::vector<std::vector<Alert>>{{opened}, {resolved}, {resolved, opened}, {opened, resolved, resolved}})
    EXPECT_FALSE(tells_all(alerts, stored)) << outline(alerts);
}

TEST(SavedScorecard, CatchesAFigureThatIsWorseOrCanNoLongerBeMeasured) {
  Tally tally;
  tally.add(Figure::missed);
  const Json silent = figures_of(tally);
  tally.add(Figure::minutes_to_page, 1.0 / 3);
  const Json saved = parse_json(dump(figures_of(tally))).value();
  EXPECT_THAT(worse_figures(figures_of(tally), saved), ElementsAre());
  EXPECT_EQ(worse_figures(silent, saved).size(), 2);
  tally.add(Figure::long_cache);
  tally.values.erase(Figure::missed);
  EXPECT_THAT(worse_figures(figures_of(tally), saved), ElementsAre("Excused as `long_cache`: 1.0, and it was 0.0"));
}

TEST(DrawnFault, StrikesItsShareAndSpreadsAndHealsOverItsLag) {
  VirtualClock clock(story_start, 0);
  Host host("search");
  Options options({{"share", "40%"}, {"for", "10m"}, {"lag", "2m"}});
  host.fail("502", options);
  const Instant start = steady_now();
  for (const auto& [minute, percent] : std::map<int, int>{{0, 0}, {1, 20}, {5, 40}, {11, 20}, {12, 0}}) {
    clock.run_next(start + 1min * minute);
    int struck = 0;
    for (std::uint64_t luck = 0; luck < 10'000; ++luck) struck += host.meet({Caller::user, luck}) ? 1 : 0;
    EXPECT_NEAR(struck / 100.0, percent, 1.5) << minute;
  }
}

TEST(DrawnFault, OfConnectionsStrikesAllOfAConnectionsRequestsOrNone) {
  const VirtualClock clock(story_start, 0);
  for (const std::string of : {"connections", "requests"}) {
    Host host("search");
    Options options({{"share", "50%"}, {"of", of}});
    host.fail("reset", options);
    std::set<bool> outcomes;
    for (std::uint64_t request = 0; request < 50; ++request)
      outcomes.insert(host.meet({Caller::user, 7, request}).has_value());
    EXPECT_EQ(outcomes.size(), of == "connections" ? 1 : 2);
  }
}

}  // namespace
}  // namespace mcpcanary::sim
