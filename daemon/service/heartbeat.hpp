#pragma once

#include "config/settings.hpp"
#include "probes/http/client.hpp"

namespace mcpcanary {

/// Pings `heartbeat_url` for as long as probes complete, so that something else notices the monitor's death.
class Heartbeat {
 public:
  Heartbeat(http::Client& http, std::function<std::uint64_t()> probes_completed)
      : http_(http), probes_completed_(std::move(probes_completed)), ticker_(http.loop()) {}

  void configure(const Settings& settings);

 private:
  Task<> ping();

  http::Client& http_;
  std::function<std::uint64_t()> probes_completed_;
  SecretSource url_;
  Transport transport_;
  Duration interval_{};
  Instant due_;
  std::uint64_t reported_ = 0;
  bool pinging_ = false;
  bool failing_ = false;
  Timer ticker_;
};

}  // namespace mcpcanary
