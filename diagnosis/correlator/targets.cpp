#include "base/text.hpp"
#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// Whether a target's incident of this cause could really be its issuer's fault, or the other way round.
bool could_be_shared(Cause cause) {
  return cause == Cause::auth_rejected || cause == Cause::verifier_failure || cause == Cause::stale_jwks_cache ||
         cause == Cause::intermittent_rejection || cause == Cause::http_error;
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
  const Incident* incident = turn.state.incidents.find(subject);
  if (incident == nullptr || !incident->related.empty() || !successor) return;
  if (turn.state.incidents.covering(*successor) == nullptr && !is_found(turn, subject)) {
    turn.state.incidents.hand_over(subject, *successor, turn.now.wall);
  }
}

void leave_joined(Turn& turn, TargetRecord& target, const std::optional<Subject>& successor = {}) {
  if (const auto joined = std::exchange(target.joined, std::nullopt))
    leave(turn, *joined, target.policy->name, successor);
}

/// Whether what looked like the target's own fault turns out to be the first sign of a wider one.
bool was_first_sign(const Turn& turn, const TargetRecord& target, const Incident& own, const Subject& shared) {
  const Cause cause = own.finding.cause;
  const bool recent = turn.now.wall - own.opened_at < target.policy->cadence.interval * 3 / 2;
  // The monitor may learn of a change of keys long after a server, through a cache.
  const bool about_keys = shared.topic == Topic::key || shared.topic == Topic::unpublished;
  const bool suspected_keys =
      cause == Cause::stale_jwks_cache || has(own.finding.also_possible, Cause::rotation_without_grace);
  return could_be_shared(cause) && (recent || (about_keys && suspected_keys));
}

/// A target that refused this key before its removal was known has paged already, so its incident goes on.
void adopt_earlier_refusal(Turn& turn, const Subject& subject, const std::string& kid) {
  OpenIncidents& incidents = turn.state.incidents;
  if (subject.topic != Topic::key || incidents.covering(subject) != nullptr) return;
  for (const Subject& own : incidents.subjects()) {
    TargetRecord* other = own == target_subject(own.owner) ? find_in(turn.state.targets, own.owner) : nullptr;
    if (other == nullptr || !other->policy || other->issuer != subject.owner || other->joined) continue;
    const Finding& finding = incidents.find(own)->finding;
    if (finding.cause != Cause::intermittent_rejection || finding.kid != printable(kid, 100) ||
        !has(finding.also_possible, Cause::rotation_without_grace)) {
      continue;
    }
    incidents.hand_over(own, subject, turn.now.wall);
    other->joined = subject;
    return join(turn, subject, own.owner);
  }
}

void join_shared(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence) {
  const Diagnosis& diagnosis = *verdict.shared;
  const bool of_issuer = info_of(diagnosis.cause).scope == Scope::issuer;
  const bool new_secret = diagnosis.cause == Cause::token_revoked && !evidence.issuer.empty() &&
                          (has(diagnosis.also_possible, Cause::rotation_without_grace) ||
                           turn.state.incidents.find(shared_secret_of(evidence.issuer)) != nullptr);
  const Subject subject =
      new_secret ? shared_secret_of(evidence.issuer)
                 : subject_of(diagnosis.cause, of_issuer ? evidence.issuer : evidence.credential, diagnosis.key);
  // The tokens of a client that was disabled stay dead after the repair.
  if (target.joined && target.joined->topic == Topic::rejected && diagnosis.cause == Cause::token_revoked) return;
  const Trial& trial = diagnosis.trial;
  if (diagnosis.cause == Cause::rotation_without_grace && trial.key_status == KeyStatus::published &&
      trial.token->key == diagnosis.key && !trial.key_in_question) {
    presume_removed(turn, turn.state.issuers.at(target.issuer), diagnosis.key);
  }
  if (target.joined != subject) leave_joined(turn, target, subject);
  const Incident* own = target.joined ? nullptr : incident_of(turn.state, target);
  if (own != nullptr && !verdict.own && was_first_sign(turn, target, *own, subject)) {
    leave_group(turn, target, subject);
    turn.state.incidents.hand_over(target_subject(evidence.target), subject, turn.now.wall);
  }
  target.joined = subject;
  if (!turn.state.affected.contains(subject) && trial.token && trial.token->key == diagnosis.key)
    adopt_earlier_refusal(turn, subject, trial.token->kid);
  join(turn, subject, evidence.target, [&] { return describe_shared_failure(diagnosis, evidence); });
}

/// Whether a target must still count as trusting a compromised key that it was not shown this time.
bool may_still_trust(const Turn& turn, const TargetRecord& target, const Subject& subject) {
  const KeyRecord* record = ledger_of(turn.state.keys, target.issuer).find(subject.key);
  return record != nullptr && record->compromised_at &&
         !flush_counts(*record, turn.state.flushed, turn.state.affected.at(subject).accepted_at);
}

void note_trust_in_compromised_keys(Turn& turn, TargetRecord& target, const Evidence& evidence) {
  std::vector<Subject> trusted = target.trusts_compromised;
  std::erase_if(trusted, [&](const Subject& subject) { return !may_still_trust(turn, target, subject); });
  for (const Trial* trial : evidence.trials()) {
    if (trial->key_status != KeyStatus::compromised) continue;
    const Subject subject = subject_of(Cause::compromised_key_trusted, evidence.issuer, trial->token->key);
    // Only a refusal clears a server, and not one that it gives every token or a token near its expiry.
    const bool refuses = trial->ever(&Answer::suspect) &&
                         (evidence.has_control() || (trial == &evidence.leading() && trial->ever(&Answer::refused)));
    // A single refusal may come from the one replica that has dropped the key.
    const bool repeated = trial->answers.size() > 1 || (trial->refused_last_time && !trial->remembered);
    if (trial->ever(&Answer::accepted)) {
      if (!has(trusted, subject)) trusted.push_back(subject);
      turn.state.affected[subject].accepted_at = turn.now.wall;
      review_at_next_tick(turn, subject);
    } else if (refuses && repeated && !trial->token->may_be_called_expired(evidence.now)) {
      std::erase(trusted, subject);
    }
  }
  for (const Subject& subject : std::exchange(target.trusts_compromised, trusted)) {
    if (!has(trusted, subject)) leave(turn, subject, evidence.target, std::nullopt);
  }
  for (const Subject& subject : trusted) join(turn, subject, evidence.target);
}

/// A fault that only a witness showed is over when that key works again, or when no token of it can be left.
void end_own_incident(Turn& turn, TargetRecord& target, const Evidence& evidence) {
  OpenIncidents& incidents = turn.state.incidents;
  const Subject own = target_subject(evidence.target);
  leave_group(turn, target);
  const Incident* incident = incidents.find(own);
  if (incident == nullptr) return;
  const Finding& finding = incident->finding;
  const auto trials = evidence.trials();
  const bool tested = !finding.deadline || std::any_of(trials.begin(), trials.end(), [&](const Trial* trial) {
    return trial->token && printable(trial->token->kid, 100) == finding.kid && trial->ever(&Answer::accepted);
  });
  if (tested || turn.now.wall >= *finding.deadline) {
    incidents.recover(own, tested ? "Recovered" : "The tokens that it refused have all expired", turn.now.wall);
  }
}

void blame_own_network(Turn& turn, TargetRecord& target, TargetHistory::Decision decision) {
  if (decision != TargetHistory::Decision::report) return;
  report_lost_connectivity(turn);
  turn.state.incidents.add_target(Subject(), target.policy->name, turn.now.wall);
  target.history.forget_failures();
}

void apply_verdict(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence, bool scheduled) {
  using Decision = TargetHistory::Decision;
  const Subject own = target_subject(evidence.target);
  const Answer& answer = evidence.current.first();
  if (verdict.state == TargetState::up) target.last_healthy = evidence.now;
  note_reachability(turn, own, evidence.current.last().unreachable, answer.detail);
  const Decision decision = target.history.record(verdict, scheduled, target.policy->cadence, evidence.open_cause);
  const bool began_now = note_failure_kind(turn, target, verdict);
  if (answer.unreachable && connectivity_lost(turn.state)) return blame_own_network(turn, target, decision);
  if (verdict.shared && (verdict.shared->confirmed || decision == Decision::report)) {
    join_shared(turn, target, verdict, evidence);
    // While the wider fault stops every token, nothing shows whether the target's own is over.
    const bool works = !verdict.own && evidence.leading().always(&Answer::accepted);
    if (works && !target.history.fault_may_hide()) end_own_incident(turn, target, evidence);
  }
  if (verdict.own && decision == Decision::report) {
    if (!verdict.shared)
      leave_joined(turn, target, could_be_shared(verdict.own->cause) ? std::optional(own) : std::nullopt);
    report_own_failure(turn, target, *verdict.own, evidence, began_now);
  }
  if (decision == Decision::resolve) end_own_incident(turn, target, evidence);
  if (decision == Decision::resolve || (!verdict.diagnosis() && target.history.works_again(target.policy->cadence)))
    leave_joined(turn, target);
  if (answer.status != 0) note_trust_in_compromised_keys(turn, target, evidence);
}

bool issuer_may_repair(Cause cause) {
  return cause == Cause::claims_mismatch || cause == Cause::insufficient_scope || cause == Cause::algorithm_rejected ||
         cause == Cause::stale_jwks_cache || info_of(cause).topic == Topic::key;
}

/// Asks for a new token where the repair, or the fault, can show only with one.
void ask_for_new_token(Turn& turn, const TargetRecord& target, const Verdict& verdict, const Evidence& evidence) {
  const Duration interval = target.policy->cadence.interval;
  if (target.history.wants_new_token()) {
    return turn.ask(MintForRepair{evidence.credential, evidence.target,
                                  evidence.open_cause ? repair_mint_age(interval) : interval / 2});
  }
  const auto& diagnosis = verdict.diagnosis();
  if (!diagnosis || !evidence.leading().ever(&Answer::refused)) return;
  if (issuer_may_repair(diagnosis->cause) ||
      (target.group && evidence.open_cause && issuer_may_repair(*evidence.open_cause))) {
    turn.ask(MintForRepair{evidence.credential, evidence.target, repair_mint_age(interval)});
  }
}

void note_awaited_probe(Turn& turn, const TargetRecord& target, Instant began) {
  IssuerRecord* issuer = find_in(turn.state.issuers, target.issuer);
  if (issuer == nullptr || began < issuer->awaited_since) return;
  if (issuer->awaited.erase(target.policy->name) == 0 || !issuer->awaited.empty()) return;
  issuer->awaited_until.reset();
  turn.issuers_to_review.insert(target.issuer);
}

}  // namespace

void handle(Turn& turn, ProbeFinished& probe) {
  Evidence& evidence = probe.evidence;
  TargetRecord* target = find_in(turn.state.targets, evidence.target);
  if (target == nullptr || !target->policy) return;
  evidence.now = turn.now.wall;
  complete(turn.state, evidence);
  Verdict verdict = diagnose(evidence);

  remember(turn, *target, evidence, verdict, probe.began);
  apply_verdict(turn, *target, verdict, evidence, probe.scheduled);
  release_held_failures(turn, target->policy->url.origin);
  ask_for_new_token(turn, *target, verdict, evidence);
  check_age_limit(turn, *target, verdict, evidence);
  note_awaited_probe(turn, *target, probe.began);
  note_probe_for_spike(turn, *target, verdict, probe.began);
  if (verdict.shared && verdict.shared->cause == Cause::token_revoked) {
    turn.ask(DropWitness{evidence.target, verdict.shared->trial.token->id});
  }
  if (probe.certificate_expiry) check_certificate(turn, *target, *probe.certificate_expiry);
  if (probe.tools) note_era(turn, *target, probe.modern);
  check_lists(turn, *target, probe, verdict);
  add_sign_in(*target, verdict);
  if (target->guard) evidence.guard = *target->guard;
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
  const Incident& incident = *turn.state.incidents.find(subject);
  if (incident.finding.cause == Cause::sign_in_broken) {
    if (!target.sign_in) turn.state.incidents.set_member(subject, target.policy->name, std::nullopt);
    if (incident.members.contains(target.policy->name)) target.sign_in->incident = subject;
    return;
  }
  // Its own probes never failed with it.
  if (incident.finding.from_traffic) return;
  if (incident.finding.only_new_tokens) target.history.await_new_token();
  if (incident.members.contains(target.policy->name)) target.group = subject;
  if (incident.is_group() || subject.scope == Scope::target || subject.scope == Scope::monitor) return;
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
  if (IssuerRecord* issuer = find_in(turn.state.issuers, target.issuer)) {
    for (auto& refusing : issuer->refusing) refusing.second.erase(target.policy->name);
  }
  leave_group(turn, target);
  leave_joined(turn, target);
  for (const Subject& subject : std::exchange(target.trusts_compromised, {})) {
    leave(turn, subject, target.policy->name, std::nullopt);
  }
}

}  // namespace mcpcanary::correlation
