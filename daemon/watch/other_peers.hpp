#pragma once

#include "config/settings.hpp"
#include "probes/http/connection.hpp"

namespace mcpcanary {

/// Prometheus or a receiver. If the monitor reaches one, its own network is not why the targets are unreachable.
struct OtherPeer {
  std::string name;
  Url url;
  Transport transport;
};

/// It leaves out those on this machine, unless a target is too, since reaching them takes no network.
std::vector<OtherPeer> other_peers_of(const Settings& settings);
/// Only connects, and sends no request. Gives an empty name if none answers.
Task<std::string> first_reachable(http::Client& http, std::vector<OtherPeer> peers);

}  // namespace mcpcanary
