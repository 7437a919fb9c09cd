#pragma once

#include "tests/sim/judge/outages.hpp"
#include "tests/sim/judge/scorecard.hpp"

// Holds both monitors to the outages, in the same way.

namespace mcpcanary::sim {

/// An incident from the moment that it woke someone.
struct Page {
  Time at;
  /// The host that its reader would look at first, or "monitor". Empty if it names none.
  std::string blamed;
  std::set<std::string> servers;
  /// The plain monitor names none.
  std::optional<Cause> cause = {};
  /// It says that several servers fail together.
  bool of_group = false;
  Time ended_at = Time::max();
};

/// How often it is noted which servers a monitor shows as up.
inline constexpr Duration glance_every = 10s;

/// All that one monitor told the people on call.
struct Conduct {
  /// In order of time.
  std::vector<Page> pages;
  std::map<std::string, std::vector<Time>> shown_up;
};

/// Adds to both tallies.
void score(const std::vector<Outage>& outages, const Conduct& monitor, const Conduct& plain_monitor, Scorecard& card);

inline double in_minutes(Duration duration) { return in_seconds(duration) / 60; }
/// "25m12s", since the start of the story.
std::string story_time(Time time);
std::string describe(const Outage& outage);

}  // namespace mcpcanary::sim
