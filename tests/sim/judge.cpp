#include "tests/sim/judge.hpp"

#include "base/text.hpp"

namespace mcpcanary::sim {
namespace {

/// The alerts of each incident, by its id.
using Stories = std::map<std::int64_t, std::vector<Alert>>;

Stories stories_in(const std::vector<Alert>& alerts) {
  Stories stories;
  for (const Alert& alert : alerts) {
    if (alert.event != Event::reminder) stories[alert.incident].push_back(alert);
  }
  return stories;
}

std::string outline(const std::vector<Alert>& alerts) {
  std::vector<std::string> parts;
  parts.reserve(alerts.size());
  for (const Alert& alert : alerts) {
    parts.push_back(fmt::format("{} {} {}", name_of(alert.event), name_of(alert.severity), name_of(alert.cause)));
  }
  return alerts.empty() ? "nothing" : join(parts, ", ");
}

class Judge {
 public:
  explicit Judge(const Record& record)
      : record_(record), paged_(stories_in(record.alerts.at("pager"))), violations_(record.violations) {}

  std::vector<Violation> run() {
    auto story = paged_.begin();
    for (const Expectation& expected : record_.expectations) {
      if (story == paged_.end()) {
        add("cause", "nobody was told of {}", name_of(expected.cause));
      } else {
        check_incident(expected, (story++)->second);
      }
    }
    for (; story != paged_.end(); ++story)
      add("quiet", "an incident that nothing calls for: {}", outline(story->second));
    check_users();
    check_delivery();
    if (record_.refresh_tokens_replayed > 0) add("refresh", "a refresh token was sent twice");
    for (const Mint& mint : record_.mints) {
      if (mint.in_a_day <= mint.limit) continue;
      add("budget", "{} got {} tokens in a day, and may have {}", mint.client, mint.in_a_day, mint.limit);
      break;
    }
    return violations_;
  }

 private:
  template <class... Args>
  void add(const char* check, fmt::format_string<Args...> format, Args&&... args) {
    violations_.push_back({check, fmt::format(format, std::forward<Args>(args)...)});
  }

  /// A monitor that goes down meanwhile gets the whole time again, from its start.
  Time deadline(Time from, Duration within) const {
    for (const auto& [down, up] : record_.downtimes) {
      if (down <= from + within) from = std::max(from, up);
    }
    return from + within;
  }

  /// What users suffered from one expected fault until the next.
  std::vector<Harm> harms_of(const Expectation& expected) const {
    const Time until = &expected == &record_.expectations.back() ? Time::max() : (&expected + 1)->from;
    std::vector<Harm> harms = record_.harms;
    std::erase_if(harms, [&](const Harm& harm) { return harm.when < expected.from || harm.when >= until; });
    return harms;
  }

  template <class Test>
  void check_time(const char* check, const char* what, const std::vector<Alert>& alerts, Time from, Duration within,
                  Test test) {
    const auto alert = std::find_if(alerts.begin(), alerts.end(), test);
    if (alert == alerts.end()) {
      add(check, "{} never came: {}", what, outline(alerts));
    } else if (alert->received_at < from && std::string_view(check) != "critical") {
      add(check, "{} came {} early", what, in_words(from - alert->received_at));
    } else if (alert->received_at > deadline(from, within)) {
      add(check, "{} came {} late", what, in_words(alert->received_at - deadline(from, within)));
    }
  }

  void check_incident(const Expectation& expected, const std::vector<Alert>& alerts) {
    for (const Alert& alert : alerts) {
      if (alert.cause == expected.cause || has(expected.also, name_of(alert.cause))) continue;
      return add("cause", "{} was reported as: {}", name_of(expected.cause), outline(alerts));
    }
    const auto harms = harms_of(expected);
    const bool explained =
        std::any_of(harms.begin(), harms.end(), [&](const Harm& harm) { return harm.why == expected.cause; });
    if (!harms.empty() && !explained && harms.back().when - harms.front().when > 1min) {
      add("cause", "users suffered from {}, and not from {}", name_of(harms.front().why), name_of(expected.cause));
    }
    const auto first_harm = std::find_if(
        harms.begin(), harms.end(), [&](const Harm& harm) { return harm.why == expected.cause && !harm.has_replicas; });
    check_time("alert_time", "the alert", alerts, expected.from, expected.within,
               [&](const Alert& alert) { return alert.cause == expected.cause; });
    // A fault that is repaired just after its first harm may end before any probe can meet it.
    if (expected.critical_within && first_harm != harms.end() &&
        deadline(first_harm->when, *expected.critical_within) < expected.repaired_at.value_or(Time::max())) {
      check_time("critical", "a critical alert", alerts, first_harm->when, *expected.critical_within,
                 [](const Alert& alert) { return alert.severity == Severity::critical; });
    }
    check_end(expected, alerts, harms);
  }

  void check_end(const Expectation& expected, const std::vector<Alert>& alerts, const std::vector<Harm>& harms) {
    const Alert& last = alerts.back();
    const bool ended = last.event == Event::resolved;
    if (!expected.repaired_at) {
      if (ended) add("end", "the incident ended without a repair: {}", last.words);
      return;
    }
    const Duration lag = harms.empty() ? 0s : std::max<Duration>(harms.back().when - *expected.repaired_at, 0s);
    check_time("end", "the end", alerts, *expected.repaired_at, lag + expected.ends_within,
               [](const Alert& alert) { return alert.event == Event::resolved; });
    if (ended && !contains(last.words, expected.resolution)) add("end", "it ended with \"{}\"", last.words);
  }

  /// Apart from the faults, users may meet only a passing error. A refusal would mean that a gate's yes was wrong.
  void check_users() {
    const Time first_fault = record_.expectations.empty() ? Time::max() : record_.expectations.front().from;
    for (const Harm& harm : record_.harms) {
      if (harm.when >= first_fault || info_of(harm.why).family == Family::failure ||
          harm.why == Cause::jwks_unavailable)
        continue;
      return add("users", "users of {} suffered from {}, with no fault in the scenario", harm.server,
                 name_of(harm.why));
    }
  }

  void check_delivery() {
    for (const auto& [receiver, alerts] : record_.alerts) {
      Stories heard = stories_in(alerts);
      for (const Incident& incident : record_.stored_incidents) {
        const std::vector<Alert>& story = heard[incident.id];
        const auto count = [&](Event event) {
          return std::count_if(story.begin(), story.end(), [&](const Alert& alert) { return alert.event == event; });
        };
        const bool whole = count(Event::opened) == 1 && story.front().event == Event::opened &&
                           count(Event::resolved) == (incident.resolved_at ? 1 : 0) &&
                           story.back().cause == incident.finding.cause &&
                           outline(story) == outline(paged_[incident.id]);
        if (!whole) add("delivery", "of incident {}, {} heard: {}", incident.id, receiver, outline(story));
      }
    }
  }

  const Record& record_;
  Stories paged_;
  std::vector<Violation> violations_;
};

}  // namespace

std::vector<Violation> judge(const Record& record) { return Judge(record).run(); }

std::vector<Violation> compare_with_reloaded(const Record& record, const Record& reloaded) {
  std::vector<Violation> violations;
  if (reloaded.trace != record.trace) {
    violations.push_back(
        {"reload", "reloads that change nothing changed a request, an alert or its time; the pager heard: " +
                       outline(reloaded.alerts.at("pager"))});
  }
  return violations;
}

}  // namespace mcpcanary::sim
