#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

constexpr std::size_t neighbours_asked = 8;
constexpr Duration longest_wait = 20s;

std::map<Dependency, Dependents> find_dependents(const State& state) {
  struct Found {
    Dependents dependents;
    std::set<std::string_view> hosts;
  };
  std::map<std::pair<Dependency::Kind, std::string_view>, Found> found;
  const auto add = [&](Dependency::Kind kind, std::string_view thing, Scope scope, const std::string& name,
                       std::string_view host) {
    if (thing.empty() && kind != Dependency::network) return;
    Found& one = found[{kind, thing}];
    one.dependents.members.emplace_back(scope, &name);
    one.hosts.insert(host);
  };
  const auto add_way = [&](const Peer& peer, Scope scope, const std::string& name, std::string_view host) {
    add(peer.is_proxy ? Dependency::proxy : Dependency::address, peer.address, scope, name, host);
    add(Dependency::network, "", scope, name, host);
  };
  for (const auto& [name, target] : state.targets) {
    if (!target.policy) continue;
    const Url& url = target.policy->url;
    add(Dependency::origin, url.origin, Scope::target, name, url.host);
    add(Dependency::issuer, target.issuer, Scope::target, name, url.host);
    add_way(target.peer, Scope::target, name, url.host);
  }
  for (const auto& [name, issuer] : state.issuers) {
    if (issuer.watched.polled) add_way(issuer.peer, Scope::issuer, name, issuer.watched.host);
  }
  std::map<Dependency, Dependents> by_thing;
  for (auto& [thing, one] : found) {
    one.dependents.hosts = one.hosts.size();
    if (one.dependents.members.size() > 1)
      by_thing[{thing.first, std::string(thing.second)}] = std::move(one.dependents);
  }
  return by_thing;
}

/// Gives the number that were asked.
std::size_t ask_some(Turn& turn, const Dependents& dependents, Inquiry& inquiry, std::size_t most) {
  const auto& members = dependents.members;
  std::size_t asked = 0;
  for (std::size_t seen = 0; asked < most && seen < std::min(members.size(), 4 * most); ++seen) {
    const auto& [scope, name] = members[inquiry.next_to_ask++ % members.size()];
    const Persistence& tries =
        turn.state.faults.tries(scope == Scope::target ? target_subject(*name) : availability_of(*name));
    if (tries.failing() || tries.wants_tries() || inquiry.awaited.contains(*name)) continue;
    ++asked;
    if (scope == Scope::issuer) {
      turn.ask(PollNow{*name});
    } else if (turn.now.steady >= turn.state.targets.at(*name).follow_ups_from &&
               inquiry.awaited.size() < 4 * neighbours_asked) {
      if (inquiry.awaited.empty()) inquiry.deadline = turn.now.steady + longest_wait;
      inquiry.awaited.insert(*name);
      turn.ask(ProbeNow{*name});
    }
  }
  return asked;
}

}  // namespace

std::vector<Dependency> dependencies_of(const Url& url, const Peer& peer, bool unreachable) {
  std::vector<Dependency> things;
  if (!url.empty()) things.push_back({Dependency::origin, url.origin});
  if (!peer.address.empty() && (unreachable || !peer.is_proxy))
    things.push_back({peer.is_proxy ? Dependency::proxy : Dependency::address, peer.address});
  if (unreachable) things.push_back({Dependency::network});
  return things;
}

// A failing request ends at the last of a name's addresses, so the one that last worked says more.
void note_peer(State& state, Peer& known, const Peer& seen, bool answered) {
  const bool counts = answered || known.address.empty() || seen.is_proxy || known.is_proxy;
  if (seen.address.empty() || seen == known || !counts) return;
  known = seen;
  state.neighbours.outdated = true;
}

const Dependents* dependents_of(State& state, const Dependency& thing, Instant now) {
  Neighbours& neighbours = state.neighbours;
  // In a large fleet some address changes all the time, so the table is allowed to lag.
  if (!neighbours.by_thing || (neighbours.outdated && now - neighbours.made_at >= Duration(state.targets.size() / 5))) {
    neighbours.by_thing = find_dependents(state);
    neighbours.made_at = now;
    neighbours.outdated = false;
  }
  const auto found = neighbours.by_thing->find(thing);
  return found == neighbours.by_thing->end() ? nullptr : &found->second;
}

void ask_neighbours(Turn& turn, const Subject& check) {
  State& state = turn.state;
  Neighbours& neighbours = state.neighbours;
  const CheckRecord* record = state.faults.record(check);
  if (record == nullptr || !record->fault || !(record->tries.suspected() || record->tries.hurts())) return;
  const bool announced = record->member && record->tries.hurts();
  for (const Dependency& thing : record->fault->depends_on) {
    const Dependents* dependents = dependents_of(state, thing, turn.now.steady);
    if (dependents == nullptr || thing.kind == Dependency::issuer) continue;
    if (thing.kind != Dependency::origin && dependents->hosts < 2) continue;
    // Each loss tries two more hosts. A general loss then shows before any threshold, and a lone one costs little.
    const std::size_t most = thing.kind >= Dependency::proxy ? 2 : neighbours_asked;
    const bool all_fail =
        announced ? record->member->subject.topic == Topic::group || record->member->subject.scope == Scope::monitor
                  : ask_some(turn, *dependents, neighbours.inquiries[thing], most) == 0;
    if (thing.kind == Dependency::network && all_fail && !neighbours.trying_peers &&
        turn.now.steady - neighbours.peers_tried_at >= state.defaults.interval / 4) {
      neighbours.trying_peers = true;
      turn.ask(TryOtherPeers{});
    }
  }
}

void note_answer(State& state, const std::string& target) {
  for (auto& [thing, inquiry] : state.neighbours.inquiries) {
    if (inquiry.awaited.erase(target) > 0 && inquiry.awaited.empty()) state.faults.touch();
  }
}

void end_overdue_inquiries(Turn& turn) {
  std::erase_if(turn.state.neighbours.inquiries, [&](const auto& entry) {
    const bool overdue = turn.now.steady >= entry.second.deadline;
    if (overdue && !entry.second.awaited.empty()) turn.state.faults.touch();
    return overdue;
  });
}

void handle(Turn& turn, const OtherPeersTried& tried) {
  Neighbours& neighbours = turn.state.neighbours;
  neighbours.trying_peers = false;
  neighbours.peers_tried_at = turn.now.steady;
  neighbours.reachable_peer = tried.reached;
  if (tried.reached.empty() && tried.any) neighbours.peers_failed_at = turn.now.steady;
  turn.state.faults.touch();
}

}  // namespace mcpcanary::correlation
