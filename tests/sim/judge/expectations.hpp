#pragma once

#include <climits>

#include "tests/sim/world.hpp"

namespace mcpcanary::sim {

/// An incident that a scenario says must be reported.
struct Expectation {
  Cause cause = Cause::auth_rejected;
  Time from;
  Duration within{};
  /// How soon after users are first hurt it must be critical.
  std::optional<Duration> critical_within;
  /// Causes that it may have before or after, and that the users may suffer from.
  std::vector<std::string> also;
  /// Words that one of its alerts must have, and words that none may.
  std::vector<std::string> says;
  std::vector<std::string> never_says;
  /// It must never be more than a warning.
  bool warning = false;
  /// There need be no such incident, and it may come at any time.
  bool optional = false;
  /// Not counting reminders.
  int most_alerts = INT_MAX;
  /// Empty if it must stay open.
  std::optional<Time> repaired_at;
  Duration ends_within{};
  std::string resolution;

  bool covers(Cause other) const { return other == cause || has(also, name_of(other)); }
  bool explains(Cause harm) const { return covers(harm) || is_intermittent(cause); }
};

/// The `expect` lines of a written scenario, which must account for every incident and every outage.
class Expectations {
 public:
  explicit Expectations(Record& record) : record_(record) {}

  void expect(const Line& line, Options& options) {
    if (line.word(1) == "end") return expect_end(line, options);
    const auto cause = from_name<Cause>(line.word(1));
    if (!cause) throw BadLine("there is no cause " + line.word(1));
    Expectation& expected = all_.emplace_back(Expectation{*cause, true_now()});
    options("within", expected.within);
    options("critical_within", expected.critical_within);
    options("also", expected.also);
    options("says", expected.says);
    options("never_says", expected.never_says);
    options("warning", expected.warning);
    options("optional", expected.optional);
    options("most_alerts", expected.most_alerts);
    options.expect_no_more();
  }

  void check_all() {
    for (const Expectation& expected : all_) check(expected);
    for (const auto& entry : record_.incidents) {
      if (std::ranges::none_of(all_, [&](const Expectation& expected) { return is_about(entry.second, expected); }))
        add("quiet", "an incident that nothing calls for: {}", outline(entry.second));
    }
    for (const Outage& outage : record_.outages) {
      const auto covers = [&](const Expectation& expected) {
        return std::ranges::any_of(outage.causes, [&](Cause cause) { return expected.explains(cause); });
      };
      if (!outage.servers.empty() && std::ranges::none_of(all_, covers))
        add("users", "the scenario does not expect that {}", describe(outage));
    }
    if (record_.card.monitor.sum(Figure::bans) > 0) add("harm", "a server banned the monitor");
  }

 private:
  void expect_end(const Line& line, Options& options) {
    std::string cause;
    options("of", cause);
    const auto expected = std::find_if(all_.rbegin(), all_.rend(), [&](const Expectation& one) {
      return cause.empty() || name_of(one.cause) == cause;
    });
    if (expected == all_.rend()) throw BadLine("no such incident is expected");
    expected->repaired_at = true_now();
    expected->resolution = join(line.without_words(2).words, " ");
    options("within", expected->ends_within);
    options.expect_no_more();
  }

  template <class... Args>
  void add(const char* check, fmt::format_string<Args...> format, Args&&... args) {
    record_.violations.push_back({check, fmt::format(format, std::forward<Args>(args)...)});
  }

  /// A monitor that goes down meanwhile gets the whole time again, from its start.
  Time deadline(Time from, Duration within) const {
    for (const auto& [down, up] : record_.downtimes) {
      if (down <= from + within) from = std::max(from, up);
    }
    return from + within;
  }

  /// Whether a time lies between this fault's start and that of the next with the same cause.
  bool is_during(const Expectation& expected, Time when) const {
    const auto follows = [&](const Expectation& next) {
      return next.cause == expected.cause && next.from > expected.from && when >= next.from;
    };
    return when >= expected.from && std::ranges::none_of(all_, follows);
  }

  bool is_about(const std::vector<Alert>& alerts, const Expectation& expected) const {
    return std::ranges::any_of(alerts, [&](const Alert& alert) {
      return expected.covers(alert.cause) && is_during(expected, alert.received_at);
    });
  }

  void check(const Expectation& expected) {
    const std::string cause = name_of(expected.cause);
    std::vector<const std::vector<Alert>*> incidents;
    for (const auto& [id, alerts] : record_.incidents) {
      if (is_about(alerts, expected)) incidents.push_back(&alerts);
    }
    if (incidents.empty() && expected.optional) return;
    if (incidents.size() != 1) return add("cause", "{} gave {}", cause, count_of(incidents.size(), "incident"));
    const std::vector<Alert>& alerts = *incidents.front();
    std::string said;
    for (const Alert& alert : alerts) {
      said += fmt::format("{} {} {} ", alert.words, alert.remedy, join(alert.also_possible, " "));
      if (!expected.covers(alert.cause) || (expected.warning && alert.severity == Severity::critical))
        return add("cause", "{} was reported as: {}", cause, outline(alerts));
      if (alert.cause != expected.cause) record_.card.monitor.note(Figure::listed_cause, outline({alert}));
    }
    said = replace_all(said, " ", "_");
    for (const std::string& words : expected.says) {
      if (!contains(said, words)) add("wording", "no alert says {}", words);
    }
    for (const std::string& words : expected.never_says) {
      if (contains(said, words)) add("wording", "an alert says {}", words);
    }
    if (std::ssize(alerts) > expected.most_alerts) add("quiet", "too many alerts: {}", outline(alerts));
    if (!expected.optional) check_times(expected, alerts);
  }

  void check_times(const Expectation& expected, const std::vector<Alert>& alerts) {
    const auto check_time = [&](const char* check, const char* what, auto alert, Time from, Duration within) {
      if (alert == alerts.end()) return add(check, "{} never came: {}", what, outline(alerts));
      const Duration late = alert->received_at - deadline(from, within);
      if (late > 0s) add(check, "{} came {} late", what, in_words(late));
    };
    std::vector<Time> harms;
    for (const Harm& harm : record_.harms) {
      if (expected.explains(harm.why) && is_during(expected, harm.when)) harms.push_back(harm.when);
    }
    check_time("alert_time", "the alert", std::ranges::find(alerts, expected.cause, &Alert::cause), expected.from,
               expected.within);
    if (expected.critical_within && !harms.empty()) {
      check_time("critical", "a critical alert", std::ranges::find(alerts, Severity::critical, &Alert::severity),
                 harms.front(), *expected.critical_within);
    }
    const auto end = std::ranges::find(alerts, Event::resolved, &Alert::event);
    const Time last_harm = harms.empty() ? expected.from : harms.back();
    if (expected.repaired_at)
      check_time("end", "the end", end, std::max(*expected.repaired_at, last_harm), expected.ends_within);
    if (end == alerts.end()) return;
    if (end->received_at < expected.repaired_at.value_or(Time::max()))
      add("end", "it ended before a repair: {}", end->words);
    if (end->received_at < last_harm)
      add("all_clear", "users still suffered at {}, after the end", story_time(last_harm));
    if (!contains(end->words, expected.resolution)) add("end", "it ended with \"{}\"", end->words);
  }

  Record& record_;
  std::vector<Expectation> all_;
};

}  // namespace mcpcanary::sim
