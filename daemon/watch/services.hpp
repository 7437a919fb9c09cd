#pragma once

#include "alerts/desk.hpp"
#include "daemon/watch/clock_watch.hpp"
#include "daemon/watch/connectivity.hpp"

namespace mcpcanary {

/// What every watch works with. All of it outlives them.
struct Services {
  Loop& loop;
  http::Client& http;
  storage::Writer& writer;
  Desk& desk;
  Connectivity& connectivity;
  const ClockWatch& clock;
};

}  // namespace mcpcanary
