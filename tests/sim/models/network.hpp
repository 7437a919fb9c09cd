#pragma once

#include "probes/http/client.hpp"
#include "tests/sim/models/host.hpp"

namespace mcpcanary::sim {

inline bool is_refresh(const http::Request& request) { return contains(request.body, "refresh_token="); }

/// Carries the monitor's requests to the hosts and back, each way in 10 to 40 ms. It outlives the monitor's crashes.
class Network {
 public:
  /// The open connections of one of the monitor's pools, by host.
  using Pool = std::map<std::string, Connection>;

  explicit Network(std::uint64_t seed) : seed_(seed) {}

  void add(Host& host) { hosts_.emplace(host.name() + ".example", Route{&host, Dice(++seed_)}); }
  /// `deliver` is called with the reply or the error, unless the sender is gone by then.
  void send(const http::Request& request, std::string proxy, std::shared_ptr<Pool> pool,
            std::function<void(http::Response)> deliver);
  /// Whether a refresh has been sent to this host, and its reply has not come back.
  bool is_refreshing(const Host& host) const { return hosts_.at(host.name() + ".example").refreshes > 0; }

  /// The network of the monitor's machine. Its part "proxy" carries only what is configured to go through one.
  Host way_out{"monitor"};
  /// Sees each request as it is sent.
  std::function<void(const Host&, const http::Request&)> on_request;
  /// Sees each reply as it arrives.
  std::function<void(const Host&, const http::Request&, const http::Response&)> on_reply;

 private:
  struct Route {
    Host* host;
    /// One for each host, so that the traffic to one does not change the delays to another.
    Dice dice;
    int refreshes = 0;
  };

  std::uint64_t seed_;
  std::map<std::string, Route> hosts_;
};

/// Stands in for libcurl.
class NetworkClient : public http::Client {
 public:
  NetworkClient(Loop& loop, Network& network) : Client(loop), network_(network) {}

  Pool new_pool() override { return std::make_shared<Network::Pool>(); }
  std::unique_ptr<http::Transfer> start(const Pool& pool, const Transport& transport, http::Request request) override;

 private:
  Network& network_;
};

}  // namespace mcpcanary::sim
