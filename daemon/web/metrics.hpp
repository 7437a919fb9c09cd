#pragma once

#include "daemon/engine/status.hpp"

namespace mcpcanary::web {

/// The Prometheus text format. docs/monitoring.md lists the metrics.
std::string render_metrics(const Snapshot& snapshot);

}  // namespace mcpcanary::web
