#pragma once

#include "daemon/control/uptime.hpp"
#include "tests/sim/pipeline.hpp"

namespace mcpcanary::sim {

/// Performs a written scenario's `check` lines.
class Checks {
 public:
  Checks(Monitor& monitor, Peers& peers, Pipeline& pipeline, Story& story)
      : monitor_(monitor), peers_(peers), pipeline_(pipeline), story_(story) {}

  /// "check WHAT NAME VALUE"
  void check(const Line& line, Options& options) {
    const std::string what = line.word(1);
    const std::string name = line.word(2);
    const auto compare = [this, line](const std::string& found) {
      const std::string wanted = line.word(3);
      const bool holds = wanted == "no" ? found != "yes" : found == wanted;
      if (!holds) story_.violate("scenario", fmt::format("\"{}\" found {}", line.text, found));
    };
    if (what == "report") return check_report(line, options);
    bool never_signed = false;
    options("never_signed", never_signed);
    options.expect_no_more();
    if (what.starts_with("can-")) return pipeline_.ask({what, name, false, never_signed}, compare);
    if (what == "registrations") return compare(std::to_string(peers_.issuer(name).registrations));
    if (what == "requests" || what == "mints") return check_at_most(line, what == "mints");
    compare(monitor_.running() ? look_up(monitor_.snapshot(), what, name, line.word(3)) : "a monitor that is down");
  }

  void see_request(const Host& host) { ++requests_[host.name()]; }

 private:
  /// "check report TARGET down= lost= unobserved= incidents= within=", of everything so far.
  void check_report(const Line& line, Options& options) {
    Duration down{};
    Duration unobserved{};
    Duration within{};
    int incidents = 0;
    options("down", down);
    options("unobserved", unobserved);
    options("within", within);
    options("incidents", incidents);
    std::optional<Duration> lost;
    options("lost", lost);
    options.expect_no_more();
    const Time now = wall_now();
    const control::HistoryQuery query{control::recorded_period({story_start, now}, now), {line.word(2)}};
    const Json row = control::uptime_report(
                         control::read_history(monitor_.database(), *monitor_.read_settings().value(), query, now))
                         .at("targets")
                         .at(0);
    const double whole = in_seconds(now - story_start);
    const double observed = row.at("coverage").get<double>() * whole;
    const auto near = [&](double seconds, Duration known) {
      return std::abs(seconds - in_seconds(known)) <= in_seconds(within);
    };
    if (!near((1 - row.at("uptime").get<double>()) * observed, down) || !near(whole - observed, unobserved) ||
        row.at("incidents") != incidents ||
        (lost && !near((1 - row.at("availability").get<double>()) * observed, *lost)))
      story_.violate("scenario", fmt::format("\"{}\" found {}", line.text, dump(row)));
  }

  /// Of the mints so far, or of the requests to a host since the last such check.
  void check_at_most(const Line& line, bool of_mints) {
    const std::string name = line.word(2);
    const auto found = of_mints ? std::ssize(peers_.first_issuer().mints[name]) : std::exchange(requests_[name], 0);
    if (found > parse_integer(line.word(3))) story_.violate("harm", fmt::format("\"{}\" found {}", line.text, found));
  }

  static std::string look_up(const Incident& incident, const std::string& what, const std::string& wanted) {
    if (what == "impact") return incident.impact ? name_of(incident.finding.severity) : "none";
    if (what == "severity") return name_of(incident.finding.severity);
    if (what == "at_risk") return std::to_string(incident.at_risk.size());
    if (what == "acknowledged") return incident.acknowledged_at ? "yes" : "no";
    const std::string text = incident.finding.summary + " " + incident.finding.remedy;
    return contains(replace_all(text, " ", "_"), wanted) ? wanted : text;
  }

  static std::string look_up(const Snapshot& snapshot, const std::string& what, const std::string& name,
                             const std::string& wanted) {
    for (const auto& target : snapshot.targets) {
      if (target->settings->name == name && what == "witnesses") return std::to_string(target->witnesses);
      if (target->settings->name == name && what == "state") return name_of(target->health.state);
    }
    for (const auto& incident : snapshot.open_incidents) {
      if (name_of(incident->finding.cause) == name) return look_up(*incident, what, wanted);
    }
    const auto matches = find_keys(snapshot.key_histories, name);
    if (what != "key" || matches.empty()) return "absent";
    const KeyRecord& record = *matches.front().record;
    const KeyHistory& issuer = snapshot.key_histories.at(matches.front().issuer);
    return record.removed_at ? name_of(record.removal) : name_of(state_of(issuer, record, wall_now()));
  }

  Monitor& monitor_;
  Peers& peers_;
  Pipeline& pipeline_;
  Story& story_;
  std::map<std::string, std::ptrdiff_t> requests_;
};

}  // namespace mcpcanary::sim
