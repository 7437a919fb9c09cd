#pragma once

#include "diagnosis/cause.hpp"
#include "probes/http/client.hpp"
#include "tests/sim/scenario.hpp"

namespace mcpcanary::sim {

/// One connection of the monitor's. A load balancer keeps it on one replica.
struct Connection {
  std::optional<std::size_t> replica;
};

/// Something that the monitor can send requests to.
class Host {
 public:
  explicit Host(std::string name) : name_(std::move(name)) {}
  Host(const Host&) = delete;
  Host& operator=(const Host&) = delete;
  virtual ~Host() = default;

  virtual http::Response answer(const http::Request& request, Connection& connection) = 0;
  /// Takes the options that it knows.
  virtual void set(Options& options);

  virtual bool is_receiver() const { return false; }

  const std::string& name() const { return name_; }
  std::string origin() const { return "https://" + name_ + ".example"; }
  /// Why nobody gets an answer from it, if that is so.
  std::optional<Cause> outage() const;

 private:
  std::string name_;
  /// "up", "no-dns", "refusing", "bad-tls" or "hanging".
  std::string network_ = "up";
};

http::Response reply(int status, std::string body = "", Fields headers = {});

/// Carries requests to the hosts and back, each way in 10 to 40 ms. It outlives the monitor's crashes.
class Network {
 public:
  explicit Network(std::uint64_t seed) : seed_(seed) {}

  void add(Host& host) { hosts_.emplace(host.name() + ".example", Route{&host, std::mt19937_64(++seed_)}); }
  /// `deliver` is called with the reply or the error, unless the sender is gone by then.
  void send(const http::Request& request, std::shared_ptr<Connection> connection,
            std::function<void(http::Response)> deliver);
  /// Whether a request has been sent to this host, and its reply has not come back.
  bool in_flight(const Host& host) const { return hosts_.at(host.name() + ".example").in_flight > 0; }

  /// The monitor reaches only its receivers.
  bool cut_off = false;
  /// Sees each request as it is sent.
  std::function<void(const Host&, const http::Request&)> on_request;
  /// Sees each reply as it arrives.
  std::function<void(const http::Request&, const http::Response&)> on_reply;

 private:
  struct Route {
    Host* host;
    /// One for each host, so that the traffic to one does not change the delays to another.
    std::mt19937_64 delays;
    int in_flight = 0;
  };

  std::uint64_t seed_;
  std::map<std::string, Route> hosts_;
};

/// Stands in for libcurl.
class NetworkClient : public http::Client {
 public:
  NetworkClient(Loop& loop, Network& network) : Client(loop), network_(network) {}

  Pool new_pool() override { return std::make_shared<Connection>(); }
  std::unique_ptr<http::Transfer> start(const Pool& pool, const Transport& transport, http::Request request) override;

 private:
  Network& network_;
};

}  // namespace mcpcanary::sim
