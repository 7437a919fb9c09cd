#include "daemon/watch/other_peers.hpp"

namespace mcpcanary {

std::vector<OtherPeer> other_peers_of(const Settings& settings) {
  constexpr std::size_t most = 4;
  const bool local_targets =
      std::ranges::any_of(settings.targets, [](const auto& target) { return is_loopback(target->url.host); });
  std::vector<OtherPeer> peers;
  const auto add = [&](std::string name, const Url& url, const Transport& transport) {
    // A receiver's path may be a secret.
    if (!url.empty() && peers.size() < most && (local_targets || !is_loopback(url.host)))
      peers.push_back({std::move(name), Url::parse(url.origin).value(), transport});
  };
  add("Prometheus", settings.prometheus.url, settings.prometheus.transport);
  for (const ReceiverSettings& receiver : settings.receivers) {
    const std::string address(receiver.url.read().value_or(Secret()).reveal());
    add("the receiver " + receiver.name, Url::parse(address).value_or(Url()), receiver.transport);
  }
  return peers;
}

Task<std::string> first_reachable(http::Client& http, std::vector<OtherPeer> peers) {
  for (const OtherPeer& peer : peers) {
    const bool reached = co_await http::connects(http, peer.transport, peer.url, 2s);
    if (reached) co_return peer.name;
  }
  co_return "";
}

}  // namespace mcpcanary
