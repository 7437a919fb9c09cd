#include "diagnosis/correlator/topology.hpp"

namespace mcpcanary::correlation {
namespace {

/// How long the record of a target that is no longer watched is kept, unless `retention` is shorter.
constexpr Duration departed_memory = 1h;

void rename_issuer(Turn& turn, const std::string& from, const std::string& to) {
  State& state = turn.state;
  if (const auto earlier = state.keys.extract(from)) {
    state.keys[to].ledger.merge(earlier.mapped().ledger);
    state.keys[to].accepted_by.add_all(earlier.mapped().accepted_by);
    turn.ask(MergeStoredIssuer{from, to});
  }
  if (auto record = state.issuers.extract(from)) {
    record.key() = to;
    // The answer to a check under the old name would never arrive.
    record.mapped().checking_endpoints = false;
    state.issuers.insert(std::move(record));
  }
  state.faults.rename(Scope::issuer, from, to);
  for (auto& entry : state.targets) {
    if (entry.second.issuer == from) entry.second.issuer = to;
  }
}

/// A credential that is new, and that takes over targets of one that has gone, is the same one under another name.
void follow_renamed_credentials(Turn& turn, const Topology& topology) {
  State& state = turn.state;
  std::set<std::string_view> next;
  for (const WatchedCredential& credential : topology.credentials) next.insert(credential.policy->name);
  std::map<std::string, std::string> renamed;
  for (const auto& policy : topology.targets) {
    const TargetRecord* target = watched_target(state, policy->name);
    if (target != nullptr && !target->policy->credential.empty() && !next.contains(target->policy->credential) &&
        !policy->credential.empty() && !state.credentials.contains(policy->credential))
      renamed.emplace(target->policy->credential, policy->credential);
  }
  for (const auto& [from, to] : renamed) state.faults.rename(Scope::credential, from, to);
}

/// The tries of an endpoint go on from the stored fault, so that only a request can show that it is over.
void resume(Endpoint& endpoint, const Faults& faults, const Subject& check) {
  if (faults.find(check) != nullptr) endpoint.tries = Persistence(faults.tries(check).standing());
}

void resume_credential(Turn& turn, CredentialRecord& credential) {
  const Faults& faults = turn.state.faults;
  const std::string& name = credential.watched.policy->name;
  const std::string& issuer = credential.watched.issuer;
  const Fault* revoked = faults.find({Scope::credential, name, Topic::revoked});
  if (revoked != nullptr && revoked->finding.caused_by_mints) credential.overlap.assume_revokes();
  resume(credential.discovery, faults, {Scope::issuer, issuer, Topic::discovery});
  if (!credential.watched.kind.minted) return;
  resume(credential.rejections, faults, {Scope::credential, name, Topic::rejected});
  if (const Fault* outage = faults.find(availability_of(issuer));
      outage != nullptr && info_of(outage->finding.cause).hurts == Hurts::new_tokens) {
    resume(credential.pings, faults, availability_of(issuer));
    if (credential.pings.tries.extent() == Extent::total) credential.mints = credential.pings;
  }
  if (credential.rejections.tries.stands() || credential.mints.tries.stands()) turn.ask(MintNow{name});
}

void set_credentials(Turn& turn, std::vector<WatchedCredential> credentials) {
  auto earlier = std::exchange(turn.state.credentials, {});
  for (WatchedCredential& watched : credentials) {
    CredentialRecord& credential = turn.state.credentials[watched.policy->name];
    CredentialRecord* known = find_in(earlier, watched.policy->name);
    const bool same = known != nullptr && known->watched.identity == watched.identity;
    if (same) credential = std::move(*known);
    const std::vector<std::string> resources = std::exchange(watched.resources, {});
    std::erase_if(credential.rejected_resources, [&](const auto& rejected) {
      return !std::binary_search(resources.begin(), resources.end(), rejected.first);
    });
    credential.watched = std::move(watched);
    if (!same) resume_credential(turn, credential);
  }
}

/// A restart must not cost an incident the story of how it came about.
Timeline key_events_in(const Ledger& ledger) {
  Timeline events;
  for (const KeyRecord& record : ledger.records()) {
    const std::string key = "Key " + record.key.label();
    if (!record.present_at_start) {
      events.push_back({record.first_published, EntryKind::key_published, key + " appeared in the JWKS"});
    }
    if (record.first_signing) {
      events.push_back({*record.first_signing, EntryKind::key_signing, key + " was first seen signing"});
    }
    if (record.removed_at) events.push_back({*record.removed_at, EntryKind::key_removed, key + " left the JWKS"});
  }
  std::stable_sort(events.begin(), events.end(), [](const auto& one, const auto& other) { return one.at < other.at; });
  return events;
}

/// Gives the names of those that are new.
std::vector<std::string> set_issuers(Turn& turn, std::vector<WatchedIssuer> issuers) {
  State& state = turn.state;
  auto earlier = std::exchange(state.issuers, {});
  std::vector<std::string> started;
  for (WatchedIssuer& watched : issuers) {
    IssuerRecord& issuer = state.issuers[watched.name];
    Ledger& ledger = state.keys[watched.name].ledger;
    std::optional<Duration> grace;
    for (const std::string& name : watched.credentials) {
      grace = std::max(grace, state.credentials.at(name).watched.policy->grace_period);
    }
    ledger.set_grace(grace);
    ledger.set_compromised(state.compromised);
    if (IssuerRecord* known = find_in(earlier, watched.name)) {
      issuer = std::move(*known);
    } else {
      note_time_unwatched(turn, state.keys[watched.name]);
      issuer.key_events = key_events_in(ledger);
      for (const auto& [key, targets] : state.keys[watched.name].status.refused_by)
        issuer.refusing[key] = {targets.begin(), targets.end()};
      const Fault* outage = state.faults.find(availability_of(watched.name));
      if (outage != nullptr && watched.polled && outage->finding.cause != Cause::token_endpoint_unavailable)
        resume(*issuer.jwks, state.faults, availability_of(watched.name));
      started.push_back(watched.name);
    }
    issuer.watched = std::move(watched);
    issuer.targets.clear();
    issuer.cadence = state.defaults;
    update_status(turn, issuer);
  }
  for (auto& [name, history] : state.keys) {
    if (!state.issuers.contains(name) && std::exchange(history.status.watched, false)) turn.ask(SaveIssuer{name});
  }
  return started;
}

void stop_watching(Turn& turn, const std::string& name, TargetRecord& target) {
  turn.state.spikes.erase(name);
  target.sign_in.reset();
  target.policy = nullptr;
  target.left_at = target.left_at.value_or(turn.now.wall);
  target.health = {};
}

void set_target(Turn& turn, TargetRecord& target, const std::shared_ptr<const TargetPolicy>& policy) {
  State& state = turn.state;
  const CredentialRecord* credential = find_in(state.credentials, policy->credential);
  if (!target.policy || target.policy->severity != policy->severity) state.faults.touch();
  target.policy = policy;
  target.issuer = credential == nullptr ? "" : credential->watched.issuer;
  target.left_at.reset();
  if (const std::uint64_t server = stable_hash(policy->url.shown()); target.baseline.server != server) {
    target.baseline = {server};
    target.peer = {};
    target.usual_anonymous.reset();
    target.anonymous_checked_at.reset();
    target.other_era_tried_at = {};
    target.sign_in.reset();
  }
  // After an edit of its credential, other claims are the operator's doing and not the issuer's.
  const std::uint64_t asked_with =
      credential == nullptr ? 0 : stable_hash(credential->watched.identity + credential->watched.policy->resource);
  if (std::exchange(target.baseline.claims_asked_with, asked_with) != asked_with) target.baseline.claims = 0;
  end_dropped_checks(turn, target);
  set_traffic_source(turn, target);
  IssuerRecord* issuer = find_in(state.issuers, target.issuer);
  if (issuer == nullptr) return;
  Duration& interval = issuer->cadence.interval;
  interval = std::min(interval, policy->cadence.interval);
  issuer->targets.push_back(policy->name);
}

void set_targets(Turn& turn, const std::vector<std::shared_ptr<const TargetPolicy>>& policies) {
  std::set<std::string_view> watched;
  for (const auto& policy : policies) {
    watched.insert(policy->name);
    set_target(turn, turn.state.targets[policy->name], policy);
  }
  for (auto& [name, target] : turn.state.targets) {
    if (!watched.contains(name)) stop_watching(turn, name, target);
  }
  for (auto& [name, issuer] : turn.state.issuers) {
    for (auto& refusing : issuer.refusing) {
      std::erase_if(refusing.second, [&, &name = name](const std::string& target) {
        return !watched.contains(target) || turn.state.targets.at(target).issuer != name;
      });
    }
  }
}

/// Why a fault is no longer one of something that is watched. Empty if it is.
std::string why_unwatched(State& state, const Subject& check, const Fault* fault) {
  const bool waits = state.orphans_until.has_value();
  if (check.scope == Scope::issuer)
    return waits || state.issuers.contains(check.owner) ? "" : "The issuer is no longer watched";
  if (check.scope == Scope::credential)
    return state.credentials.contains(check.owner) ? "" : "The credential is no longer watched";
  const TargetRecord* target = watched_target(state, check.owner);
  if (target == nullptr) return "The target is no longer watched";
  const Subject& blamed = fault == nullptr ? check : fault->finding.subject;
  const bool left =
      (blamed.scope == Scope::issuer && blamed.topic != Topic::group && blamed.owner != target->issuer && !waits) ||
      (blamed.scope == Scope::credential && blamed.owner != target->policy->credential);
  return left ? fmt::format("The target no longer has that {}", name_of(blamed.scope)) : "";
}

void drop_unwatched_faults(Turn& turn) {
  State& state = turn.state;
  std::vector<std::pair<Subject, std::string>> dropped;
  for (const auto& [check, record] : state.faults.records()) {
    const Fault* fault = record.fault ? &*record.fault : nullptr;
    if (std::string why = why_unwatched(state, check, fault); !why.empty()) {
      dropped.emplace_back(check, std::move(why));
      if (fault != nullptr && fault->secondary)
        request_review(turn, fault->finding.subject.scope, fault->finding.subject.owner);
    } else if (fault != nullptr && check.scope == Scope::target) {
      // Until a target answers again, its stored fault knows what it has in common with others.
      for (const Dependency& thing : fault->depends_on) {
        if (thing.kind == Dependency::address || thing.kind == Dependency::proxy)
          note_peer(state, state.targets.at(check.owner).peer, {thing.name, thing.kind == Dependency::proxy}, false);
      }
    }
  }
  for (const auto& [check, why] : dropped) state.faults.drop(check, why);
}

}  // namespace

void apply_topology(Turn& turn, Topology topology) {
  State& state = turn.state;
  if (!state.started_at) state.started_at = turn.now.wall;
  state.defaults = topology.defaults;
  if (state.severity != topology.severity) state.faults.touch();
  state.severity = std::move(topology.severity);
  state.retention = topology.retention;
  for (const auto& [from, to] : topology.renamed_issuers) rename_issuer(turn, from, to);
  follow_renamed_credentials(turn, topology);
  set_credentials(turn, std::move(topology.credentials));
  const std::vector<std::string> started = set_issuers(turn, std::move(topology.issuers));
  set_targets(turn, topology.targets);
  state.neighbours.by_thing.reset();
  // The merged ledger may know the keys of tokens that the issuer's own did not.
  for (const auto& renamed : topology.renamed_issuers) {
    for (const std::string& name : state.issuers.at(renamed.second).watched.credentials) turn.ask(IdentifyTokens{name});
  }
  for (const std::string& name : started) await_probes(turn, state.issuers.at(name));
  // A new issuer may turn out to be an old one under another name, once its metadata has said where its JWKS is.
  const auto undiscovered = [&](const std::string& name) {
    return state.issuers.at(name).watched.polled && state.issuers.at(name).watched.jwks_address.empty();
  };
  if (std::ranges::any_of(started, undiscovered)) state.orphans_until = turn.now.steady + 2 * state.defaults.timeout;
  drop_unwatched_faults(turn);
}

void forget_departed(Turn& turn) {
  State& state = turn.state;
  if (state.orphans_until && turn.now.steady >= *state.orphans_until) {
    state.orphans_until.reset();
    drop_unwatched_faults(turn);
  }
  if (turn.now.steady < state.next_cleanup) return;
  state.next_cleanup = turn.now.steady + std::min<Duration>(state.retention, 1min);
  DeleteAcceptances departed;
  for (const auto& [name, target] : state.targets) {
    const bool long_gone =
        target.left_at && turn.now.wall - *target.left_at >= std::min(state.retention, departed_memory);
    if (long_gone) departed.targets.push_back(name);
  }
  for (const std::string& name : departed.targets) state.targets.erase(name);
  for (auto& entry : state.keys) {
    KeyHistory& history = entry.second;
    for (const std::string& name : departed.targets) history.accepted_by.forget_target(name);
    history.accepted_by.forget_keys([&](const std::string& key_id) {
      const KeyRecord* record = history.ledger.find(key_id);
      return record == nullptr || (record->removed_at && turn.now.wall - *record->removed_at > state.retention);
    });
  }
  if (!departed.targets.empty()) turn.ask(std::move(departed));
}

}  // namespace mcpcanary::correlation
