#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// How long the record of a target that is no longer watched is kept, unless `retention` is shorter.
constexpr Duration departed_memory = 1h;

void rename_affected(State& state, const std::string& from, const std::string& to) {
  const auto rename = [&](Subject& subject) {
    if (subject.scope == Scope::issuer && subject.owner == from) subject.owner = to;
  };
  for (auto& [earlier_subject, earlier] : std::exchange(state.affected, {})) {
    Subject subject = earlier_subject;
    rename(subject);
    AffectedTargets& affected = state.affected[subject];
    affected.targets.merge(earlier.targets);
    affected.accepted_at = std::max(affected.accepted_at, earlier.accepted_at);
    if (!affected.first) affected.first = std::move(earlier.first);
  }
  for (auto& [name, target] : state.targets) {
    if (target.issuer == from) target.issuer = to;
    if (target.joined) rename(*target.joined);
    if (target.group) rename(*target.group);
    for (Subject& subject : target.trusts_compromised) rename(subject);
  }
}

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
  state.incidents.rename_issuer(from, to, turn.now.wall);
  rename_affected(state, from, to);
}

/// Only a request can show whether a fault that is open from before is still there.
void assume_open_faults(Turn& turn, CredentialRecord& credential) {
  const std::string& name = credential.watched.policy->name;
  const Incident* revoked = turn.state.incidents.find(subject_of(Cause::token_revoked, name));
  if (revoked != nullptr && revoked->finding.caused_by_mints) credential.overlap.assume_revokes();
  const Incident* outage = turn.state.incidents.find(availability_of(credential.watched.issuer));
  const bool unavailable = outage != nullptr && outage->finding.cause != Cause::jwks_unavailable;
  const bool rejected = turn.state.incidents.find(subject_of(Cause::credentials_rejected, name)) != nullptr;
  if (!credential.watched.kind.minted || (!unavailable && !rejected)) return;
  (rejected ? credential.rejections : credential.mints).fail("it was failing before the restart", turn.now.wall);
  turn.ask(MintNow{name});
}

/// Gives the names of those that are new, or get other tokens than before.
std::set<std::string> set_credentials(Turn& turn, std::vector<WatchedCredential> credentials) {
  std::set<std::string> changed;
  auto earlier = std::exchange(turn.state.credentials, {});
  for (WatchedCredential& watched : credentials) {
    CredentialRecord& credential = turn.state.credentials[watched.policy->name];
    CredentialRecord* known = find_in(earlier, watched.policy->name);
    const bool same = known != nullptr && known->watched.identity == watched.identity;
    if (!same || known->watched.policy->resource != watched.policy->resource) changed.insert(watched.policy->name);
    if (same) credential = std::move(*known);
    const std::vector<std::string> resources = std::exchange(watched.resources, {});
    std::erase_if(credential.rejected_resources, [&](const auto& rejected) {
      return !std::binary_search(resources.begin(), resources.end(), rejected.first);
    });
    credential.watched = std::move(watched);
    if (!same) assume_open_faults(turn, credential);
  }
  return changed;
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
      started.push_back(watched.name);
    }
    issuer.watched = std::move(watched);
    issuer.targets.clear();
    update_status(turn, issuer);
  }
  for (auto& [name, history] : state.keys) {
    if (!state.issuers.contains(name) && std::exchange(history.status.watched, false)) turn.ask(SaveIssuer{name});
  }
  return started;
}

void stop_watching(Turn& turn, TargetRecord& target) {
  if (target.policy) leave_shared_incidents(turn, target);
  if (target.policy) turn.state.spikes.erase(target.policy->name);
  leave_sign_in(turn, target, "The target is no longer watched");
  target.sign_in.reset();
  target.policy = nullptr;
  target.left_at = target.left_at.value_or(turn.now.wall);
  target.history = {};
  target.failing.reset();
  target.enforcement = {};
}

void set_targets(Turn& turn, const std::vector<std::shared_ptr<const TargetPolicy>>& policies,
                 const std::set<std::string>& changed_credentials) {
  State& state = turn.state;
  std::set<std::string_view> watched;
  for (const auto& policy : policies) {
    watched.insert(policy->name);
    TargetRecord& target = state.targets[policy->name];
    const CredentialRecord* credential = find_in(state.credentials, policy->credential);
    const std::string issuer = credential == nullptr ? "" : credential->watched.issuer;
    if (!target.policy) {
      // An audit may have opened it before a restart, and then only an audit can end it.
      target.enforcement.forgery_let_in =
          policy->audit_interval && state.incidents.find(target_subject(policy->name, Topic::auth)) != nullptr;
    } else if (issuer != target.issuer || policy->credential != target.policy->credential) {
      leave_shared_incidents(turn, target);
    }
    const bool moved = target.policy && target.policy->url != policy->url;
    if (moved) {
      leave_group(turn, target, target_subject(policy->name));
      target.guard.reset();
      target.guard_checked_at.reset();
    }
    // The operator has changed the claims, and not the issuer.
    if (moved || !target.policy || policy->credential != target.policy->credential ||
        changed_credentials.contains(policy->credential)) {
      target.accepted_claims = 0;
    }
    const bool new_address = moved || !target.policy;
    target.policy = policy;
    if (new_address) set_baseline_server(target);
    target.issuer = issuer;
    target.left_at.reset();
    end_dropped_checks(turn, target);
    set_traffic_source(turn, target);
    if (IssuerRecord* record = find_in(state.issuers, issuer)) record->targets.push_back(policy->name);
  }
  for (auto& [name, target] : state.targets) {
    if (!watched.contains(name)) stop_watching(turn, target);
  }
}

void watch_connectivity(Turn& turn, const std::vector<std::shared_ptr<const TargetPolicy>>& targets) {
  std::map<Subject, std::string> hosts;
  for (const auto& target : targets) hosts[target_subject(target->name)] = target->url.host;
  for (const auto& [name, issuer] : turn.state.issuers) {
    if (issuer.watched.polled) hosts[availability_of(name)] = issuer.watched.host;
  }
  set_peers(turn, hosts);
}

bool is_watched(const State& state, const Subject& subject) {
  if (subject.scope == Scope::issuer) return state.issuers.contains(subject.owner);
  if (subject.scope == Scope::credential) return state.credentials.contains(subject.owner);
  const TargetRecord* target = find_in(state.targets, subject.owner);
  return subject.scope == Scope::monitor || subject.scope == Scope::origin || (target != nullptr && target->policy);
}

void resume_incident(Turn& turn, const Subject& subject) {
  State& state = turn.state;
  const Incident& incident = *state.incidents.find(subject);
  for (const std::string& name : incident.targets) {
    if (is_watched(state, target_subject(name))) {
      rejoin(turn, state.targets.at(name), subject);
    } else {
      state.incidents.set_member(subject, name, std::nullopt);
    }
  }
  resume_spikes(turn, incident);
  if (incident.is_group() && incident.members.empty())
    state.incidents.close(subject, "None of its targets is failing and watched", turn.now.wall);
}

/// Ends the incidents of what is no longer watched. At the start, targets take up their places in the others again.
void settle_open_incidents(Turn& turn, bool starting) {
  State& state = turn.state;
  for (const Subject& subject : state.incidents.subjects()) {
    if (!is_watched(state, subject)) {
      state.incidents.close(subject, fmt::format("The {} is no longer watched", name_of(subject.scope)), turn.now.wall);
    } else if (starting) {
      resume_incident(turn, subject);
    }
  }
  for (auto& issuer : state.issuers) {
    for (auto& refusing : issuer.second.refusing) {
      std::erase_if(refusing.second, [&](const std::string& name) { return !is_watched(state, target_subject(name)); });
    }
  }
}

}  // namespace

void apply_topology(Turn& turn, Topology topology) {
  State& state = turn.state;
  const bool starting = !state.started_at;
  if (starting) state.started_at = turn.now.wall;
  state.defaults = topology.defaults;
  state.severity = std::move(topology.severity);
  state.retention = topology.retention;
  for (const auto& [from, to] : topology.renamed_issuers) rename_issuer(turn, from, to);
  const std::set<std::string> changed_credentials = set_credentials(turn, std::move(topology.credentials));
  const std::vector<std::string> started = set_issuers(turn, std::move(topology.issuers));
  set_targets(turn, topology.targets, changed_credentials);
  set_origins(turn);
  // The merged ledger may know the keys of tokens that the issuer's own did not.
  for (const auto& renamed : topology.renamed_issuers) {
    for (const std::string& name : state.issuers.at(renamed.second).watched.credentials) turn.ask(IdentifyTokens{name});
  }
  for (const std::string& name : started) await_probes(turn, state.issuers.at(name));
  watch_connectivity(turn, topology.targets);
  settle_open_incidents(turn, starting);
}

void forget_departed(Turn& turn) {
  State& state = turn.state;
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
