#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// How long the record of a target that is no longer watched is kept, unless `retention` is shorter.
constexpr Duration departed_memory = 1h;

void rename_issuer(Turn& turn, const std::string& from, const std::string& to) {
  if (const auto earlier = turn.state.keys.extract(from)) {
    turn.state.keys[to].ledger.merge(earlier.mapped().ledger);
    turn.state.keys[to].accepted_by.add_all(earlier.mapped().accepted_by);
    turn.ask(MergeStoredIssuer{from, to});
  }
  if (auto record = turn.state.issuers.extract(from)) {
    // The answer to a check under the old name would never arrive.
    record.mapped().checking_endpoints = false;
    turn.state.issuers.try_emplace(to, std::move(record.mapped()));
  }
  turn.faults.rename(Scope::issuer, from, to);
}

/// A credential that is new, and that takes over targets of one that has gone, is the same one under another name.
void follow_renamed_credentials(Turn& turn, const Topology& topology) {
  std::set<std::string_view> kept = {""};
  for (const WatchedCredential& credential : topology.credentials) kept.insert(credential.policy->name);
  for (const auto& policy : topology.targets) {
    const TargetRecord* target = watched_target(turn.state, policy->name);
    const bool is_new = !policy->credential.empty() && !turn.state.credentials.contains(policy->credential);
    if (target != nullptr && is_new && kept.insert(target->policy->credential).second)
      turn.faults.rename(Scope::credential, target->policy->credential, policy->credential);
  }
}

/// The tries of an endpoint go on from the stored fault, so that only a request can show that it is over.
void resume(Endpoint& endpoint, const Faults& faults, const Subject& check) {
  if (faults.find(check) != nullptr) endpoint.tries = Persistence(faults.tries(check).standing());
}

void resume_credential(Turn& turn, CredentialRecord& credential) {
  const Fault* revoked = turn.faults.find(credential.check(Topic::revoked));
  if (revoked != nullptr && revoked->finding.caused_by_mints) credential.overlap.assume_revokes();
  resume(credential.discovery, turn.faults, {Scope::issuer, credential.issuer, Topic::discovery});
  if (!credential.kind.minted) return;
  resume(credential.rejections, turn.faults, credential.check(Topic::rejected));
  const Fault* outage = turn.faults.find({Scope::issuer, credential.issuer, Topic::availability});
  if (outage != nullptr && outage->finding.cause != Cause::jwks_unavailable)
    resume(credential.pings, turn.faults, {Scope::issuer, credential.issuer, Topic::availability});
  if (credential.pings.tries.extent() == Extent::total) credential.mints = credential.pings;
  if (credential.rejections.tries.stands() || credential.mints.tries.stands())
    turn.ask(AskCredential{AskCredential::mint_now, credential.name()});
}

void set_credentials(Turn& turn, std::vector<WatchedCredential> credentials) {
  auto earlier = std::exchange(turn.state.credentials, {});
  for (WatchedCredential& watched : credentials) {
    CredentialRecord& credential = turn.state.credentials[watched.policy->name];
    CredentialRecord* known = find_in(earlier, watched.policy->name);
    const bool same = known != nullptr && known->identity == watched.identity;
    if (same) credential = std::move(*known);
    const std::vector<std::string> resources = std::exchange(watched.resources, {});
    std::erase_if(credential.rejected_resources,
                  [&](const auto& rejected) { return !std::ranges::binary_search(resources, rejected.first); });
    static_cast<WatchedCredential&>(credential) = std::move(watched);
    credential.issuer_record = nullptr;
    credential.cadence = &turn.state.defaults;
    if (!same) resume_credential(turn, credential);
  }
}

void resume_issuer(Turn& turn, IssuerRecord& issuer) {
  note_time_unwatched(turn, *issuer.keys);
  // A restart must not cost an incident the story of how it came about.
  for (const KeyRecord& record : issuer.ledger().records()) {
    const auto add = [&](std::optional<Time> at, EntryKind kind, const char* what) {
      if (at) issuer.key_events.push_back(record.event(*at, kind, what));
    };
    if (!record.present_at_start) add(record.first_published, EntryKind::key_published, "appeared in the JWKS");
    add(record.first_signing, EntryKind::key_signing, "was first seen signing");
    add(record.removed_at, EntryKind::key_removed, "left the JWKS");
  }
  std::ranges::stable_sort(issuer.key_events, {}, &TimelineEntry::at);
  for (const auto& [key, names] : issuer.keys->status.refused_by) issuer.refusing[key] = {names.begin(), names.end()};
  const Fault* outage = turn.faults.find(issuer.check(Topic::availability));
  if (outage != nullptr && issuer.polled &&
      has(std::array{Cause::jwks_unavailable, Cause::issuer_unavailable}, outage->finding.cause))
    resume(issuer.jwks, turn.faults, issuer.check(Topic::availability));
}

/// Gives those that are new.
std::vector<IssuerRecord*> set_issuers(Turn& turn, std::vector<WatchedIssuer> issuers) {
  State& state = turn.state;
  auto earlier = std::exchange(state.issuers, {});
  std::vector<IssuerRecord*> started;
  for (WatchedIssuer& watched : issuers) {
    IssuerRecord& issuer = state.issuers[watched.name];
    IssuerRecord* known = find_in(earlier, watched.name);
    if (known != nullptr) issuer = std::move(*known);
    static_cast<WatchedIssuer&>(issuer) = std::move(watched);
    issuer.keys = &state.keys[issuer.name];
    issuer.clients.clear();
    issuer.targets.clear();
    issuer.cadence = state.defaults;
    std::optional<Duration> grace;
    for (const std::string& name : issuer.credentials) {
      CredentialRecord& client = *issuer.clients.emplace_back(&state.credentials.at(name));
      client.issuer_record = &issuer;
      client.cadence = &issuer.cadence;
      grace = std::max(grace, client.policy->grace_period);
    }
    issuer.ledger().set_grace(grace);
    issuer.ledger().set_compromised(state.controls.compromised);
    if (known == nullptr) resume_issuer(turn, *started.emplace_back(&issuer));
    update_status(turn, issuer);
  }
  for (auto& [name, history] : state.keys) {
    if (!state.issuers.contains(name) && std::exchange(history.status.watched, false)) turn.ask(SaveIssuer{name});
  }
  return started;
}

void end_dropped_checks(Turn& turn, TargetRecord& target) {
  const TargetPolicy& policy = *target.policy;
  for (const Subject& check : turn.faults.checks_of(Scope::target, policy.name)) {
    const std::map<Topic, bool> dropped = {
        {Topic::tools, !policy.tools_changed},
        {Topic::certificate, policy.url.scheme != "https"},
        {Topic::session, policy.credential.empty()},
        {Topic::other_lists, policy.tools_only},
        {Topic::contract, policy.contract_file.empty()},
        {Topic::steps, !is_configured(target, check)},
        {Topic::refusal, !is_configured(target, check)},
        {Topic::sign_in, policy.sign_in.empty()},
        {Topic::auth, !policy.audit_interval && (!policy.expect_auth || check.key.empty())},
        {Topic::revision, policy.pinned || !target.baseline.speaks(check == target.era_check(true))}};
    if (dropped.contains(check.topic) && dropped.at(check.topic)) turn.faults.drop(check, "It is no longer checked");
  }
}

void set_target(Turn& turn, TargetRecord& target, const std::shared_ptr<const TargetPolicy>& policy) {
  if (!target.policy || target.policy->severity != policy->severity) turn.faults.touch();
  target.policy = policy;
  target.left_at.reset();
  const CredentialRecord* credential = target.credential = find_in(turn.state.credentials, policy->credential);
  target.issuer = credential == nullptr ? nullptr : credential->issuer_record;
  if (const std::uint64_t server = stable_hash(policy->url.shown()); target.baseline.server != server) {
    target.baseline = {server};
    target.peer = {};
    target.changes = {};
    target.usual_anonymous.reset();
    target.anonymous_checked_at = target.other_era_tried_at = {};
    target.walk.reset();
  }
  if (policy->sign_in.empty()) target.walk.reset();
  if (policy->contract_file.empty()) target.contract_breaks.reset();
  // After an edit of its credential, other claims are the operator's doing and not the issuer's.
  const std::uint64_t asked_with =
      credential == nullptr ? 0 : stable_hash(credential->identity + credential->policy->resource);
  if (std::exchange(target.baseline.claims_asked_with, asked_with) != asked_with) target.baseline.claims = 0;
  end_dropped_checks(turn, target);
  set_traffic_source(turn, target);
  if (target.issuer == nullptr) return;
  target.issuer->cadence.interval = std::min(target.issuer->cadence.interval, target.interval());
  target.issuer->targets.push_back(&target);
}

void set_targets(Turn& turn, const std::vector<std::shared_ptr<const TargetPolicy>>& policies) {
  State& state = turn.state;
  // Only those that are set below lose this mark.
  for (auto& [name, target] : state.targets) target.left_at = target.left_at.value_or(turn.now);
  for (const auto& policy : policies) set_target(turn, state.targets[policy->name], policy);
  for (auto& [name, target] : state.targets) {
    if (!target.left_at) continue;
    state.spikes.erase(name);
    target.policy.reset();
    target.credential = nullptr;
    target.issuer = nullptr;
    target.walk.reset();
    target.health = {};
  }
  for (auto& entry : state.issuers) {
    const auto has_left = [&](const std::string& name) {
      return !state.targets.contains(name) || state.targets.at(name).issuer != &entry.second;
    };
    for (auto& refusing : entry.second.refusing) std::erase_if(refusing.second, has_left);
  }
}

/// Why a fault is no longer one of something that is watched. Empty if it is.
std::string why_unwatched(const State& state, const Subject& check, const Subject& blamed) {
  const bool waits = state.orphans_until.has_value();
  if (check.scope == Scope::file) return "";
  if (check.scope == Scope::issuer)
    return waits || state.issuers.contains(check.owner) ? "" : "The issuer is no longer watched";
  if (check.scope == Scope::credential)
    return state.credentials.contains(check.owner) ? "" : "The credential is no longer watched";
  const TargetRecord* target = watched_target(state, check.owner);
  if (target == nullptr) return "The target is no longer watched";
  const bool left = blamed.scope == Scope::issuer
                        ? blamed.topic != Topic::group && blamed.owner != target->issuer_name() && !waits
                        : blamed.scope == Scope::credential && blamed.owner != target->policy->credential;
  return left ? "The target no longer has that " + name_of(blamed.scope) : "";
}

void drop_unwatched_faults(Turn& turn) {
  std::vector<std::pair<Subject, std::string>> dropped;
  for (const auto& [check, record] : turn.faults.records()) {
    const Subject& blamed = record.fault ? record.fault->finding.subject : check;
    if (std::string why = why_unwatched(turn.state, check, blamed); !why.empty()) {
      dropped.emplace_back(check, std::move(why));
      if (record.fault && record.fault->secondary) request_review(turn, blamed.scope, blamed.owner);
    } else if (record.fault && check.scope == Scope::target) {
      // Until a target answers again, its stored fault knows what it has in common with others.
      for (const auto& [kind, name] : record.fault->depends_on) {
        if (kind == Dependency::address || kind == Dependency::proxy)
          note_peer(turn.state, turn.state.targets.at(check.owner).peer, {name, kind == Dependency::proxy}, false);
      }
    }
  }
  for (const auto& [check, why] : dropped) turn.faults.drop(check, why);
}

}  // namespace

void apply_topology(Turn& turn, Topology topology) {
  State& state = turn.state;
  if (!state.started_at) state.started_at = turn.now;
  state.defaults = topology.defaults;
  if (std::exchange(state.severity, topology.severity) != topology.severity) turn.faults.touch();
  state.retention = topology.retention;
  for (const auto& [from, to] : topology.renamed_issuers) rename_issuer(turn, from, to);
  follow_renamed_credentials(turn, topology);
  set_credentials(turn, std::move(topology.credentials));
  const std::vector<IssuerRecord*> started = set_issuers(turn, std::move(topology.issuers));
  set_targets(turn, topology.targets);
  state.neighbours.by_thing.reset();
  // The merged ledger may know the keys of tokens that the issuer's own did not.
  for (const auto& [from, to] : topology.renamed_issuers) {
    for (const std::string& name : state.issuers.at(to).credentials)
      turn.ask(AskCredential{AskCredential::identify, name});
  }
  for (IssuerRecord* issuer : started) {
    await_probes(turn, *issuer);
    // It may turn out to be an old one under another name, once its metadata has said where its JWKS is.
    if (issuer->polled && issuer->jwks_address.empty()) state.orphans_until = turn.steady + 2 * state.defaults.timeout;
  }
  drop_unwatched_faults(turn);
  check_files(turn, topology.broken_files);
}

void forget_departed(Turn& turn) {
  State& state = turn.state;
  if (state.orphans_until && turn.steady >= *state.orphans_until) {
    state.orphans_until.reset();
    drop_unwatched_faults(turn);
  }
  if (turn.steady < state.next_cleanup) return;
  state.next_cleanup = turn.steady + std::min<Duration>(state.retention, 1min);
  DeleteAcceptances departed;
  for (const auto& [name, target] : state.targets) {
    if (target.left_at && turn.now - *target.left_at >= std::min(state.retention, departed_memory))
      departed.targets.push_back(name);
  }
  for (const std::string& name : departed.targets) state.targets.erase(name);
  for (auto& entry : state.keys) {
    entry.second.accepted_by.forget(departed.targets, [&](const std::string& key_id) {
      const KeyRecord* record = entry.second.ledger.find(key_id);
      return record == nullptr || (record->removed_at && turn.now - *record->removed_at > state.retention);
    });
  }
  if (!departed.targets.empty()) turn.ask(std::move(departed));
}

}  // namespace mcpcanary::correlation
