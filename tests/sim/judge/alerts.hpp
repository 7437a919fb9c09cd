#pragma once

#include <list>

#include "tests/sim/judge/score.hpp"
#include "tests/sim/models/receiver.hpp"

// Reads the monitor's alerts as someone on call would.

namespace mcpcanary::sim {

/// The alerts of each incident, by its id, without the reminders.
using Incidents = std::map<std::int64_t, std::vector<Alert>>;
/// Each host, with the servers that trust it if it is an issuer.
using Dependents = std::map<std::string, std::set<std::string>>;

Incidents incidents_in(const std::vector<Alert>& alerts);
std::string outline(const std::vector<Alert>& alerts);
/// An incident pages with its first critical alert.
std::vector<Page> pages_in(const Incidents& incidents, const Dependents& hosts);
/// A sentence for each stored incident of which a receiver has not heard all, or not in the order that the pager did.
std::vector<std::string> lost_alerts(const std::vector<Incident>& stored, Incidents paged,
                                     const std::list<Receiver>& receivers);

}  // namespace mcpcanary::sim
