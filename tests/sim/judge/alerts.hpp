#pragma once

#include "tests/sim/judge/score.hpp"
#include "tests/sim/models/receiver.hpp"

// Reads the monitor's alerts as someone on call would.

namespace mcpcanary::sim {

/// The alerts of each incident, by its id, without the reminders.
using Incidents = std::map<std::int64_t, std::vector<Alert>>;
/// Each host, with the servers that trust it if it is an issuer.
using Dependents = std::map<std::string, std::set<std::string>>;

Incidents incidents_in(const std::vector<Alert>& alerts);
/// A reopened incident rings again, so it counts as another.
Incidents split_at_reopenings(const Incidents& incidents);
std::string outline(const std::vector<Alert>& alerts);
/// An incident pages with its first critical alert.
std::vector<Page> pages_in(const Incidents& incidents, const Dependents& hosts);
/// Whether the alerts of one incident lead from its opening to what is stored of it.
bool tells_all(const std::vector<Alert>& alerts, const Incident& stored);

}  // namespace mcpcanary::sim
