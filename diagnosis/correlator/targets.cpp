#include "base/text.hpp"
#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// Whether a target's incident of this cause could really be its issuer's fault, or the other way round.
bool could_be_shared(Cause cause) { return concerns_tokens(cause) || cause == Cause::http_error; }

void remember_acceptances(Turn& turn, TargetRecord& target, const Evidence& evidence) {
  constexpr std::size_t remembered = 12;
  const auto trials = evidence.trials();
  KeyHistory* keys = find_in(turn.state.keys, target.issuer);
  for (const Trial* trial : trials) {
    if (!trial->token || !trial->ever(&Answer::accepted)) continue;
    const TokenFacts& token = *trial->token;
    target.accepted_any = true;
    if (!has(target.accepted_tokens, token.id)) target.accepted_tokens.push_back(token.id);
    if (keys != nullptr && !token.key.empty() && keys->accepted_by.add(token.key, evidence.target)) {
      turn.ask(SaveAcceptance{target.issuer, token.key, evidence.target});
    }
  }
  if (target.accepted_tokens.size() <= remembered) return;
  std::erase_if(target.accepted_tokens, [&](const std::string& id) {
    return std::none_of(trials.begin(), trials.end(),
                        [&](const Trial* trial) { return trial->token && trial->token->id == id; });
  });
}

/// Reviews can be many in a large fleet, so a mere change in who trusts a compromised key waits for the next tick.
void review_at_next_tick(Turn& turn, const Subject& subject) {
  IssuerRecord* issuer = find_in(turn.state.issuers, subject.owner);
  if (issuer != nullptr && subject.topic == Topic::compromised) issuer->review_at_next_tick = true;
}

/// `describe` is called only for the first failure, which the incident quotes.
void join(Turn& turn, const Subject& subject, const std::string& target,
          const std::function<TargetFailure()>& describe = nullptr) {
  AffectedTargets& affected = turn.state.affected[subject];
  const bool newcomer = affected.targets.insert(target).second;
  if (describe && !affected.first) {
    affected.first = describe();
    request_review(turn, subject.scope, subject.owner);
  } else if (newcomer) {
    turn.state.incidents.add_target(subject, target, turn.now.wall);
    review_at_next_tick(turn, subject);
  }
}

/// With `successor`, an incident that only this target was keeping open goes on under that subject.
void leave(Turn& turn, const Subject& subject, const std::string& target, const std::optional<Subject>& successor) {
  const auto affected = turn.state.affected.find(subject);
  if (affected == turn.state.affected.end() || affected->second.targets.erase(target) == 0) return;
  if (!affected->second.targets.empty()) return review_at_next_tick(turn, subject);
  turn.state.affected.erase(affected);
  request_review(turn, subject.scope, subject.owner);
  if (successor && turn.state.incidents.find(*successor) == nullptr && !is_found(turn, subject)) {
    turn.state.incidents.hand_over(subject, *successor, turn.now.wall);
  }
}

void leave_joined(Turn& turn, TargetRecord& target, const std::optional<Subject>& successor = {}) {
  if (const auto joined = std::exchange(target.joined, std::nullopt))
    leave(turn, *joined, target.policy->name, successor);
}

void join_shared(Turn& turn, TargetRecord& target, const Diagnosis& diagnosis, const Evidence& evidence) {
  const bool of_issuer = info_of(diagnosis.cause).scope == Scope::issuer;
  const Subject subject = subject_of(diagnosis.cause, of_issuer ? evidence.issuer : evidence.credential, diagnosis.key);
  if (target.joined != subject) leave_joined(turn, target, subject);
  // What looked like the target's own fault turns out to be part of a wider one.
  const Incident* own = turn.state.incidents.find(target_subject(evidence.target));
  if (own != nullptr && could_be_shared(own->finding.cause) && !target.joined) {
    turn.state.incidents.hand_over(target_subject(evidence.target), subject, turn.now.wall);
  }
  target.joined = subject;
  join(turn, subject, evidence.target, [&] { return describe_shared_failure(diagnosis, evidence); });
}

void note_trust_in_compromised_keys(Turn& turn, TargetRecord& target, const Evidence& evidence) {
  std::vector<Subject> trusted;
  for (const Trial* trial : evidence.trials()) {
    if (trial->key_status != KeyStatus::compromised) continue;
    const Subject subject = subject_of(Cause::compromised_key_trusted, evidence.issuer, trial->token->key);
    // Only a refusal clears a server: a 502 or a timeout says nothing about what it trusts.
    const bool refuses =
        trial->ever(&Answer::refused) || (trial->ever(&Answer::suspect) && evidence.leading().ever(&Answer::accepted));
    if (trial->ever(&Answer::accepted) || (!refuses && has(target.trusts_compromised, subject))) {
      trusted.push_back(subject);
    }
  }
  for (const Subject& subject : std::exchange(target.trusts_compromised, trusted)) {
    if (!has(trusted, subject)) leave(turn, subject, evidence.target, std::nullopt);
  }
  for (const Subject& subject : trusted) join(turn, subject, evidence.target);
}

void apply_verdict(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence, bool scheduled) {
  using Decision = TargetHistory::Decision;
  OpenIncidents& incidents = turn.state.incidents;
  const Subject own = target_subject(evidence.target);
  const Answer& answer = evidence.current.first();
  if (verdict.state == TargetState::up) target.last_healthy = evidence.now;
  note_reachability(turn, own, answer.unreachable, answer.detail);
  const Decision decision = target.history.record(verdict, scheduled, target.policy->cadence, evidence.open_cause);
  if (answer.unreachable && connectivity_lost(turn.state)) {
    if (decision != Decision::report) return;
    report_lost_connectivity(turn);
    incidents.add_target(Subject(), evidence.target, turn.now.wall);
    return target.history.forget_failures();
  }
  if (verdict.shared && (verdict.shared->confirmed || decision == Decision::report)) {
    join_shared(turn, target, *verdict.shared, evidence);
    if (!verdict.own) incidents.recover(own, "Recovered", turn.now.wall);
  }
  if (verdict.own && decision == Decision::report) {
    if (!verdict.shared)
      leave_joined(turn, target, could_be_shared(verdict.own->cause) ? std::optional(own) : std::nullopt);
    report_for_target(turn, target, describe_failure(*verdict.own, evidence), last_healthy_entry(evidence));
  }
  if (decision == Decision::resolve) {
    leave_joined(turn, target);
    incidents.recover(own, "Recovered", turn.now.wall);
  }
  if (answer.status != 0) note_trust_in_compromised_keys(turn, target, evidence);
}

void note_awaited_probe(Turn& turn, const TargetRecord& target, Instant began) {
  IssuerRecord* issuer = find_in(turn.state.issuers, target.issuer);
  if (issuer == nullptr || began < issuer->awaited_since) return;
  if (issuer->awaited.erase(target.policy->name) == 0 || !issuer->awaited.empty()) return;
  issuer->awaited_until.reset();
  turn.issuers_to_review.insert(target.issuer);
}

}  // namespace

void complete(const State& state, Evidence& evidence) {
  const TargetRecord* target = find_in(state.targets, evidence.target);
  if (target == nullptr || !target->policy) return;
  const CredentialRecord* credential = find_in(state.credentials, target->policy->credential);
  const IssuerRecord* issuer = find_in(state.issuers, target->issuer);
  const KeyHistory* keys = find_in(state.keys, target->issuer);
  evidence.credential = target->policy->credential;
  evidence.issuer = target->issuer;
  evidence.static_token = credential != nullptr && !credential->watched.kind.minted;
  evidence.jwks_failing = issuer != nullptr && issuer->jwks_failing();
  evidence.token_endpoint_failing = issuer != nullptr && token_endpoint_of(state, *issuer).failing();
  evidence.last_healthy = target->last_healthy;
  evidence.earlier_brief_refusals = target->history.brief_refusals();

  const Incident* shared = target->joined ? state.incidents.find(*target->joined) : nullptr;
  const Incident* own = state.incidents.find(target_subject(evidence.target));
  const Incident* open = own != nullptr ? own : shared;
  evidence.open_key = shared != nullptr ? target->joined->key : "";
  evidence.open_cause = open != nullptr ? std::optional(open->finding.cause) : std::nullopt;

  for (Trial* trial : evidence.trials()) {
    if (!trial->token) continue;
    const TokenFacts& token = *trial->token;
    if (issuer != nullptr) trial->key_status = key_status_of(keys->ledger, *issuer, token, evidence.now);
    // A server may fetch the JWKS just before a key returns, and so begin to refuse it only after the repair.
    if (evidence.open_key.empty() && trial->ever(&Answer::refused) &&
        state.incidents.find(subject_of(Cause::rotation_without_grace, target->issuer, token.key)) != nullptr) {
      evidence.open_key = token.key;
    }
    trial->token_accepted_before = has(target->accepted_tokens, token.id);
    trial->key_accepted_before = token.key.empty()
                                     ? trial->key_status == KeyStatus::unknown && target->accepted_any
                                     : keys != nullptr && keys->accepted_by.contains(token.key, evidence.target);
  }
  // Which tokens a target accepted is not stored. Had it refused this one before the restart, an incident would be
  // open.
  Trial& current = evidence.current;
  if (!target->last_healthy && open == nullptr && current.token && current.token->obtained_at < state.started_at) {
    current.token_accepted_before |= current.key_accepted_before;
  }
}

void handle(Turn& turn, ProbeFinished& probe) {
  Evidence& evidence = probe.evidence;
  TargetRecord* target = find_in(turn.state.targets, evidence.target);
  if (target == nullptr || !target->policy) return;
  evidence.now = turn.now.wall;
  complete(turn.state, evidence);
  Verdict verdict = diagnose(evidence);

  remember_acceptances(turn, *target, evidence);
  apply_verdict(turn, *target, verdict, evidence, probe.scheduled);
  note_awaited_probe(turn, *target, probe.began);
  if (verdict.shared && verdict.shared->cause == Cause::token_revoked) {
    turn.ask(DropWitness{evidence.target, verdict.shared->trial.token->id});
  }
  if (probe.certificate_expiry) check_certificate(turn, *target, *probe.certificate_expiry);
  if (probe.tools) check_tools(turn, *target, std::move(*probe.tools), probe.protocol_version);
  turn.changes.judged.emplace(std::move(evidence), std::move(verdict));
}

void report_for_target(Turn& turn, const TargetRecord& target, Finding finding,
                       const std::optional<TimelineEntry>& last_healthy) {
  const Subject subject = finding.subject;
  const bool with_keys = concerns_tokens(finding.cause);
  finding.check_interval = target.policy->cadence.interval;
  finding.labels = target.policy->labels;
  report(turn, std::move(finding), [&] {
    Timeline timeline = with_keys ? key_background(turn.state, target.issuer, turn.now.wall) : Timeline();
    if (last_healthy) timeline.push_back(*last_healthy);
    return timeline;
  });
  turn.state.incidents.add_target(subject, subject.owner, turn.now.wall);
}

void rejoin(Turn& turn, TargetRecord& target, const Subject& subject) {
  if (subject.owner != (subject.scope == Scope::issuer ? target.issuer : target.policy->credential)) return;
  if (subject.topic == Topic::compromised) {
    target.trusts_compromised.push_back(subject);
  } else {
    leave_joined(turn, target);
    target.joined = subject;
  }
  join(turn, subject, target.policy->name);
}

void leave_shared_incidents(Turn& turn, TargetRecord& target) {
  leave_joined(turn, target);
  for (const Subject& subject : std::exchange(target.trusts_compromised, {})) {
    leave(turn, subject, target.policy->name, std::nullopt);
  }
}

}  // namespace mcpcanary::correlation
