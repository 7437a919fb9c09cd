#pragma once

#include <set>

#include "tests/sim/models/host.hpp"

// The truth: what users suffered, and what a monitor therefore had to say. It knows nothing of any monitor.

namespace mcpcanary::sim {

/// Users put up with this share of failed calls. Each second in which more fail is lost time, in proportion.
inline constexpr double tolerated_share = 0.05;
/// Less lost time than this is no outage, and a page for it is false.
inline constexpr Duration least_loss = 1min;
/// A page is due by the moment that this much is lost. In between, either answer is right.
inline constexpr Duration due_loss = 3min;
/// An outage is over when this long has passed without further loss.
inline constexpr Duration calm = 5min;

/// The owner suffers when an intruder gets in, and the monitor when it is blind.
enum class Victim { signed_in, signing_in, owner, monitor };

/// One failed call. Each kind of victim makes one call a second to each server.
struct Harm {
  Time when;
  std::string server;
  Victim victim;
  Culprit culprit;
  Cause why;
};

/// The part of an outage that one kind of victim had at one server.
struct Suffering {
  std::string server;
  Victim victim;
  std::vector<Time> failures;

  Duration loss_from(Time when) const;
};

/// All that one broken part did at one time.
struct Outage {
  Culprit culprit;
  Time began;
  Time ended;
  std::optional<Time> due_at = {};
  /// From its start, nearly every call of some kind failed at some server.
  bool total = false;
  std::set<std::string> servers = {};
  /// The first is a typical one.
  std::vector<Cause> causes = {};
  std::vector<Suffering> sufferings = {};
};

/// `harms` are in order of time, and so is the result.
std::vector<Outage> find_outages(const std::vector<Harm>& harms);

}  // namespace mcpcanary::sim
