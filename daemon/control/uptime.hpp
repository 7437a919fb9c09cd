#pragma once

#include "daemon/control/history.hpp"

namespace mcpcanary::control {

/// The body of a report, which docs/reports.md describes. `by` is a label to sum the targets up by, or empty.
Json uptime_report(const History& history, const std::string& by = "");

}  // namespace mcpcanary::control
