#include "tests/sim/models/network.hpp"

namespace mcpcanary::sim {
namespace {

class NetworkTransfer : public http::Transfer {
 public:
  NetworkTransfer(Loop& loop, Network& network, std::string proxy, std::shared_ptr<Network::Pool> pool,
                  http::Request request)
      : Transfer(loop, std::move(request)) {
    network.send(request_, std::move(proxy), std::move(pool),
                 [this, alive = std::weak_ptr(alive_)](http::Response response) {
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

http::Response answer_of(Host& host, const http::Request& request, Connection& connection) {
  if (!request.connect_only) return host.answer(request, connection);
  const auto failure = host.meet(connection);
  return failure ? reply(*failure) : reply(200);
}

Peer peer_of(const Host& host, const std::string& proxy) {
  const Host& place = host.address == nullptr ? host : *host.address;
  return {proxy.empty() ? place.name() + ":443" : proxy, !proxy.empty()};
}

}  // namespace

void Network::send(const http::Request& request, std::string proxy, std::shared_ptr<Pool> pool,
                   std::function<void(http::Response)> deliver) {
  Route& route = hosts_.at(request.url.host);
  const std::uint64_t luck = route.dice.next();
  const Duration delay = 10ms + Duration(luck % 31);
  route.refreshes += is_refresh(request) ? 1 : 0;
  if (!request.connect_only) on_request(*route.host, request);
  const auto sent = std::make_shared<const http::Request>(request);
  // What has been sent arrives, even if the sender crashes meanwhile.
  after(delay, [=, this, &route, deliver = std::move(deliver)] {
    Connection& connection = pool->try_emplace(sent->url.host, Connection{Caller::monitor, luck}).first->second;
    const auto failure = way_out.meet(connection, {proxy.empty() ? "" : "proxy"});
    http::Response response = failure ? reply(*failure) : answer_of(*route.host, *sent, connection);
    const bool resolved = !response.error || response.error->fault != http::Fault::dns;
    ++connection.requests;
    Instant back = steady_now() + std::exchange(connection.delay, 0s) + delay;
    if (back > sent->deadline || (response.error && response.error->fault == http::Fault::timeout)) {
      response = {.error = http::Error{http::Fault::timeout, "no reply came in time", true}};
      back = sent->deadline;
    }
    if (resolved || !proxy.empty()) response.peer = peer_of(*route.host, proxy);
    if (response.error) pool->erase(sent->url.host);
    VirtualClock::current()->schedule(back, [this, &route, sent, deliver, response = std::move(response)]() mutable {
      route.refreshes -= is_refresh(*sent) ? 1 : 0;
      on_reply(*route.host, *sent, response);
      deliver(std::move(response));
    });
  });
}

std::unique_ptr<http::Transfer> NetworkClient::start(const Pool& pool, const Transport& transport,
                                                     http::Request request) {
  return std::make_unique<NetworkTransfer>(
      loop(), network_, transport.proxy.is_set() ? http::address_of_proxy(transport.proxy.literal) : "",
      std::static_pointer_cast<Network::Pool>(pool), std::move(request));
}

}  // namespace mcpcanary::sim
