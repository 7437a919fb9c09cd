#include "tests/sim/models/network.hpp"

namespace mcpcanary::sim {
namespace {

struct Outage {
  Cause cause;
  http::Error error;
};

const std::map<std::string, Outage> outages = {
    {"no-dns", {Cause::dns_failure, {http::Fault::dns, "the name does not resolve"}}},
    {"refusing", {Cause::connect_failure, {http::Fault::connect, "the connection was refused"}}},
    {"bad-tls", {Cause::tls_failure, {http::Fault::tls, "the certificate is self-signed"}}},
    {"hanging", {Cause::timeout, {http::Fault::timeout, "no reply came in time", true}}}};

http::Response error_for(Cause cause) {
  const auto of_cause = [&](const auto& outage) { return outage.second.cause == cause; };
  return {.error = std::find_if(outages.begin(), outages.end(), of_cause)->second.error};
}

class NetworkTransfer : public http::Transfer {
 public:
  NetworkTransfer(Loop& loop, Network& network, std::shared_ptr<Connection> connection, http::Request request)
      : Transfer(loop, std::move(request)) {
    network.send(request_, std::move(connection), [this, alive = std::weak_ptr(alive_)](http::Response response) {
      if (alive.expired()) return;
      response_ = std::move(response);
      response_.url = request_.url;
      done_ = true;
      changed_.notify();
    });
  }

 private:
  std::shared_ptr<void> alive_ = std::make_shared<char>();
};

}  // namespace

void Host::set(Options& options) {
  options("network", network_);
  if (network_ != "up" && !outages.contains(network_)) throw BadLine("a network cannot be " + network_);
}

std::optional<Cause> Host::outage() const {
  return network_ == "up" ? std::nullopt : std::optional(outages.at(network_).cause);
}

http::Response reply(int status, std::string body, Fields headers) {
  return {.status = status, .headers = std::move(headers), .body = std::move(body)};
}

void Network::send(const http::Request& request, std::shared_ptr<Connection> connection,
                   std::function<void(http::Response)> deliver) {
  VirtualClock& clock = *VirtualClock::current();
  Route& route = hosts_.at(request.url.host);
  const Duration delay = 10ms + Duration(route.delays() % 31);
  ++route.in_flight;
  on_request(*route.host, request);
  const auto sent = std::make_shared<const http::Request>(request);
  // What has been sent arrives, even if the sender crashes meanwhile.
  clock.schedule(steady_now() + delay, [=, this, &clock, &route, deliver = std::move(deliver)] {
    const auto outage = cut_off && !route.host->is_receiver() ? Cause::connect_failure : route.host->outage();
    http::Response response = outage ? error_for(*outage) : route.host->answer(*sent, *connection);
    const Instant back = outage == Cause::timeout ? sent->deadline : steady_now() + delay;
    clock.schedule(back, [this, &route, sent, deliver, response = std::move(response)]() mutable {
      --route.in_flight;
      on_reply(*sent, response);
      deliver(std::move(response));
    });
  });
}

std::unique_ptr<http::Transfer> NetworkClient::start(const Pool& pool, const Transport& /*transport*/,
                                                     http::Request request) {
  return std::make_unique<NetworkTransfer>(loop(), network_, std::static_pointer_cast<Connection>(pool),
                                           std::move(request));
}

}  // namespace mcpcanary::sim
