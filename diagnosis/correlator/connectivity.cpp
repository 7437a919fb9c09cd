#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary::correlation {
namespace {

constexpr std::size_t least_hosts = 3;

/// Tries the next peer that is not yet known to be unreachable.
void ask_next_peer(Turn& turn) {
  Connectivity& network = turn.state.connectivity;
  if (network.unreachable == network.peers.size()) return;
  auto peer = network.peers.upper_bound(network.last_asked);
  while (peer == network.peers.end() || peer->second) {
    peer = peer == network.peers.end() ? network.peers.begin() : std::next(peer);
  }
  network.last_asked = peer->first;
  const std::string& name = peer->first.owner;
  turn.ask(peer->first.scope == Scope::target ? Action(ProbeNow{name}) : Action(PollNow{name}));
}

}  // namespace

void set_peers(Turn& turn, const std::map<Subject, std::string>& hosts) {
  Connectivity& network = turn.state.connectivity;
  auto earlier = std::exchange(network.peers, {});
  std::set<std::string_view> distinct;
  network.unreachable = 0;
  for (const auto& [peer, host] : hosts) {
    distinct.insert(host);
    const bool unreachable = earlier.contains(peer) && earlier[peer];
    network.peers.emplace_hint(network.peers.end(), peer, unreachable);
    network.unreachable += unreachable ? 1 : 0;
  }
  network.hosts = distinct.size();
  if (network.hosts < least_hosts) {
    turn.state.incidents.close(Subject(), "Too few hosts are watched to tell", turn.now.wall);
  }
}

void note_reachability(Turn& turn, const Subject& peer, bool unreachable, const std::string& detail) {
  Connectivity& network = turn.state.connectivity;
  if (network.hosts < least_hosts) return;
  const auto found = network.peers.find(peer);
  if (found == network.peers.end()) return;
  const bool changed = std::exchange(found->second, unreachable) != unreachable;
  if (!unreachable) {
    const int needed = turn.state.defaults.success_threshold;
    network.unreachable -= changed ? 1 : 0;
    network.last_reached = turn.now.wall;
    network.reached_in_a_row = std::min(network.reached_in_a_row + 1, needed);
    if (network.reached_in_a_row == needed) turn.state.incidents.recover(Subject(), "Recovered", turn.now.wall);
  } else if (changed) {
    ++network.unreachable;
    network.example = peer.owner + ": " + detail;
    // Each loss tries two more peers. A general loss then shows before any threshold, and a lone one costs little.
    ask_next_peer(turn);
    ask_next_peer(turn);
  }
}

bool connectivity_lost(const State& state) {
  const Connectivity& network = state.connectivity;
  return network.hosts >= least_hosts && network.unreachable == network.peers.size();
}

void report_lost_connectivity(Turn& turn) {
  Connectivity& network = turn.state.connectivity;
  OpenIncidents& incidents = turn.state.incidents;
  network.reached_in_a_row = 0;
  if (incidents.find(Subject()) == nullptr) {
    for (const auto& peer : network.peers) {
      const Incident* incident = incidents.find(peer.first);
      if (incident != nullptr && incident->opened_at >= network.last_reached) {
        incidents.hand_over(peer.first, Subject(), turn.now.wall);
      }
    }
  }
  Finding finding = finding_of(Cause::monitor_connectivity, "", {{"hosts", std::to_string(network.hosts)}});
  finding.evidence = {network.example};
  finding.check_interval = turn.state.defaults.interval;
  report(turn, std::move(finding), [&] {
    if (!network.last_reached) return Timeline();
    return Timeline{{*network.last_reached, EntryKind::last_healthy, "Something last answered"}};
  });
}

}  // namespace mcpcanary::correlation
