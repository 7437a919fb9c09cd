#include "base/text.hpp"
#include "diagnosis/checks/turn.hpp"
#include "diagnosis/rules/spike_wording.hpp"

namespace mcpcanary::correlation {
namespace {

/// For the probe and the poll that a spike asks for.
constexpr Duration longest_evidence_wait = 4s;

bool is_of_keys(const Subject& subject) {
  return subject.scope == Scope::issuer && (subject.topic == Topic::key || subject.topic == Topic::unpublished);
}

Impact impact_of(const TargetRecord& target, const Spike& spike) {
  return {spike.latest().refused, spike.latest().share(), target.baseline.traffic.mean.share(), spike.since()};
}

SpikeEvidence evidence_of(const Turn& turn, const TargetRecord& target, const Spike& spike) {
  const std::string& name = target.policy->name;
  SpikeEvidence evidence{.target = name,
                         .issuer = target.issuer,
                         .impact = impact_of(target, spike),
                         .now = turn.now.wall,
                         .has_credential = !target.policy->credential.empty(),
                         .up = target.probed == TargetState::up,
                         .accepted_fell = spike.accepted_has_fallen(),
                         .accepted = spike.latest().accepted(),
                         .usually_accepted = target.baseline.traffic.accepted};
  Timeline changes = key_background(turn.state, target.issuer, turn.now.wall);
  if (const Persistence& tools = turn.state.faults.tries(target_subject(name, Topic::tools)); tools.stands())
    changes.push_back({tools.standing().since, EntryKind::updated, "Its tools changed, as at a deploy"});
  for (auto change = changes.rbegin(); change != changes.rend() && evidence.changes.size() < 4; ++change) {
    if (change->at >= spike.since() - 1h)
      evidence.changes.push_back(fmt::format("At {}: {}", clock_time(change->at, turn.now.wall), change->message));
  }
  return evidence;
}

/// The key that went last before the spike began. The monitor may learn of a removal later than servers do.
const KeyRecord* key_removed_before(const State& state, const TargetRecord& target, const Spike& spike) {
  const IssuerRecord* issuer = find_in(state.issuers, target.issuer);
  if (issuer == nullptr) return nullptr;
  const Duration delay = 2 * issuer->watched.poll_interval + issuer->oldest_copy + longest_evidence_wait;
  const KeyRecord* latest = nullptr;
  for (const KeyRecord& record : ledger_of(state.keys, target.issuer).records()) {
    // Stranding a compromised key's tokens is the point of removing it.
    if (!record.removed_at || record.compromised_at) continue;
    const bool fits =
        spike.since() >= *record.removed_at - delay &&
        spike.since() <= *record.removed_at + removal_window(state, target.issuer) + target.policy->cadence.interval;
    if (fits && (latest == nullptr || record.removed_at > latest->removed_at)) latest = &record;
  }
  return latest;
}

/// Whether a rotation can still be why users are refused: its key is gone, or servers may not have it back yet.
bool may_strand_users(const Turn& turn, const Subject& subject) {
  const KeyRecord* record = ledger_of(turn.state.keys, subject.owner).find(subject.key);
  return record != nullptr && !record->compromised_at &&
         (record->removed_at || turn.now.wall < record->published_since() + removal_window(turn.state, subject.owner));
}

Fault likely_rotation(const Turn& turn, const TargetRecord& target, const Spike& spike, const KeyRecord& key) {
  const bool managed = turn.state.credentials.at(target.policy->credential).watched.policy->managed;
  SpikeEvidence evidence = evidence_of(turn, target, spike);
  evidence.accepted_fell = spike.displaces_users();
  return fault_for(target, describe_likely_rotation(evidence, key, managed));
}

/// Users' refusals show what a warning could only predict, so they may make the other fault critical.
Fault witness_to(const Turn& turn, const TargetRecord& target, const Spike& spike, const Subject& other,
                 bool critical) {
  Fault fault = fault_for(target, describe_spike(evidence_of(turn, target, spike)));
  fault.finding.severity = critical ? Severity::critical : Severity::warning;
  fault.finding.subject = other;
  fault.secondary = true;
  return fault;
}

bool awaits_evidence(const Turn& turn, const TargetRecord& target, const SpikeRecord& record) {
  const IssuerRecord* issuer = find_in(turn.state.issuers, target.issuer);
  const bool polled = issuer == nullptr || !issuer->jwks || issuer->polled_at >= record.asked_at->wall;
  return !(record.probed && polled) && turn.now.steady < record.asked_at->steady + longest_evidence_wait;
}

/// For a spike that blames a key which has left the JWKS. Empty once that can no longer be why.
std::optional<Fault> still_stranded(const Turn& turn, const TargetRecord& target, const Spike& spike, Fault known) {
  const Subject& subject = known.finding.subject;
  if (subject.topic != Topic::key || !may_strand_users(turn, subject)) return std::nullopt;
  const KeyRecord& key = *ledger_of(turn.state.keys, subject.owner).find(subject.key);
  if (key.removed_at) {
    Fault fault = likely_rotation(turn, target, spike, key);
    fault.finding.severity = std::max(fault.finding.severity, known.finding.severity);
    return fault;
  }
  known.finding.wording_key = "repaired";
  known.finding.remedy = fmt::format(
      "Key {} is back in the JWKS. Leave it there, and flush the JWKS cache of any server that goes on refusing users.",
      key.key.label());
  return known;
}

/// What a spike that is raised now comes to. Empty while it is too early to tell.
std::optional<Fault> explain_spike(const Turn& turn, const TargetRecord& target, const SpikeRecord& record) {
  const State& state = turn.state;
  const Spike& spike = record.spike;
  const Subject check = target_subject(target.policy->name, Topic::traffic);
  const Fault* known = state.faults.find(check);
  if (auto fault = known == nullptr ? std::nullopt : still_stranded(turn, target, spike, *known)) return fault;
  // Refusals that were there before a fault are not its doing.
  const auto came_with = [&](const std::optional<Subject>& other) {
    return other &&
           (known == nullptr || known->secondary ||
            state.faults.tries(*other).standing().since <= spike.since() + 3 * target.policy->cadence.interval);
  };
  if (const auto of_keys = fault_behind_refusals(state, target, true);
      came_with(of_keys) || (of_keys && spike.accepted_has_fallen() && known->hurts == Hurts::nobody))
    return witness_to(turn, target, spike, *of_keys, true);
  if (known == nullptr && awaits_evidence(turn, target, record)) return std::nullopt;
  const auto other = fault_behind_refusals(state, target, false);
  const KeyRecord* removed = key_removed_before(state, target, spike);
  if (came_with(other) && (removed == nullptr || other->scope == Scope::target))
    return witness_to(turn, target, spike, *other, spike.accepted_has_fallen());
  if (removed != nullptr) return likely_rotation(turn, target, spike, *removed);
  // A probe that fails is about to show a fault that says more.
  const bool too_early = !spike.confirmed() || state.faults.tries(target_subject(check.owner)).troubled() ||
                         target.probed == TargetState::down || turn.now.wall < record.excused_until;
  if (too_early && (known == nullptr || known->secondary)) return std::nullopt;
  return fault_for(target, describe_spike(evidence_of(turn, target, spike)));
}

std::string ending_of(const Turn& turn, const Fault& fault, const Spike& spike) {
  const Subject& blamed = fault.finding.subject;
  if (const KeyRecord* key = ledger_of(turn.state.keys, blamed.owner).find(blamed.key))
    return key->removed_at ? "The refusals are no longer raised, or no longer read" : "The key is back in the JWKS";
  return spike.faded() ? "The refusals have stopped, but too few requests come to show that users get through"
                       : "The share of refusals is back to the usual";
}

void assess_spike(Turn& turn, TargetRecord& target, SpikeRecord& record) {
  Faults& faults = turn.state.faults;
  const Spike& spike = record.spike;
  const Subject check = target_subject(target.policy->name, Topic::traffic);
  const Fault* known = faults.find(check);
  const Subject blamed = known == nullptr ? check : known->finding.subject;
  const bool stood = known != nullptr;
  // Rates lag behind, so for a while the refusals may be the tail of a fault that has ended.
  const bool reason_gone = stood && (known->secondary ? faults.find(blamed) == nullptr
                                                      : blamed.topic == Topic::key && !may_strand_users(turn, blamed));
  if (stood && (spike.over() || reason_gone)) {
    faults.disprove(check, ending_of(turn, *known, spike));
    record.excused_until = turn.now.wall + 5 * target.policy->cadence.interval;
  } else if (auto fault = record.known && record.asked_at && spike.raised() ? explain_spike(turn, target, record)
                                                                            : std::nullopt) {
    if (stood && blamed == fault->finding.subject)
      fault->finding.severity = std::max(fault->finding.severity, known->finding.severity);
    fault->hurts = fault->finding.severity == Severity::critical ? Hurts::signed_in : Hurts::nobody;
    fault->impact = {impact_of(target, spike), spike.latest().total};
    faults.prove(check, std::move(*fault), spike.since());
  } else {
    return;
  }
  update_health(turn, target);
}

}  // namespace

std::optional<Subject> fault_behind_refusals(const State& state, const TargetRecord& target, bool of_keys) {
  const auto explains = [&](const Subject& check) {
    const Fault* fault = state.faults.find(check);
    return fault != nullptr && is_of_keys(check) == of_keys && state.faults.tries(check).hurts() &&
           (fault->hurts > Hurts::monitor || check.topic == Topic::availability);
  };
  std::vector<Subject> checks = state.faults.checks_of(Scope::issuer, target.issuer);
  checks.insert(checks.begin(), target_subject(target.policy->name));
  checks.push_back(sign_in_subject(target.policy->name, SignInOutcome::broken));
  const auto found = std::ranges::find_if(checks, explains);
  return found == checks.end() ? std::nullopt : std::optional(*found);
}

void review_spike(Turn& turn, const std::string& target) {
  assess_spike(turn, turn.state.targets.at(target), turn.state.spikes.at(target));
}

void review_spikes(Turn& turn) {
  for (auto& [name, record] : turn.state.spikes) assess_spike(turn, turn.state.targets.at(name), record);
  std::erase_if(turn.state.spikes, [](const auto& entry) { return entry.second.spike.over(); });
}

}  // namespace mcpcanary::correlation
