#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

Subject blamed_by(const State& state, const Diagnosis& diagnosis, const Evidence& evidence) {
  const CauseInfo& info = info_of(diagnosis.cause);
  const bool new_secret = info.topic == Topic::revoked && !evidence.issuer.empty() &&
                          (has(diagnosis.also_possible, Cause::rotation_without_grace) ||
                           state.faults.find(shared_secret_of(evidence.issuer)) != nullptr);
  if (new_secret) return shared_secret_of(evidence.issuer);
  return subject_of(diagnosis.cause, info.scope == Scope::issuer ? evidence.issuer : evidence.credential,
                    diagnosis.key);
}

/// The review of the blamed thing supplies the words and the severity.
Fault blaming(const Turn& turn, const TargetRecord& target, const Subject& blamed, Cause cause) {
  Fault fault =
      fault_for(target, {.subject = blamed, .cause = cause, .severity = Severity::info, .issuer = target.issuer});
  fault.secondary = true;
  fault.seen_at = turn.now.wall;
  return fault;
}

/// Whether what looked like the target's own fault turns out to be the first sign of a wider one.
bool was_first_sign(const Turn& turn, const TargetRecord& target, const Subject& blamed) {
  const Subject own = target_subject(target.policy->name);
  const Fault* fault = turn.state.faults.find(own);
  if (fault == nullptr || !has_trait(fault->finding.cause, may_be_shared)) return false;
  const Cadence& cadence = target.policy->cadence;
  const bool recent = turn.now.wall - turn.state.faults.tries(own).standing().since <
                      cadence.interval * (2 * cadence.failure_threshold + 1) / 2;
  // The monitor may learn of a change of keys long after a server, through a cache.
  const bool about_keys = blamed.topic == Topic::key || blamed.topic == Topic::unpublished;
  const bool suspected_keys = has_trait(fault->finding.cause, mended_by_new_token) ||
                              has(fault->finding.also_possible, Cause::rotation_without_grace);
  return recent || (about_keys && suspected_keys);
}

void note_shared_failure(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence,
                         Instant began) {
  Faults& faults = turn.state.faults;
  const Diagnosis& diagnosis = *verdict.shared;
  const Trial& trial = diagnosis.trial;
  const Subject check = target_subject(evidence.target, Topic::tokens);
  const Subject blamed = blamed_by(turn.state, diagnosis, evidence);
  const Fault* known = faults.find(check);
  if (blamed.topic == Topic::revoked) turn.ask(DropWitness{evidence.target, trial.token->id});
  // The tokens of a client that was disabled stay dead after the repair.
  if (known != nullptr && known->finding.subject.topic == Topic::rejected && blamed.topic == Topic::revoked) return;
  if (has_trait(diagnosis.cause, strands_tokens) && trial.key_status == KeyStatus::published &&
      trial.token->key == diagnosis.key && !trial.key_in_question) {
    presume_removed(turn, turn.state.issuers.at(target.issuer), diagnosis.key);
  }
  const bool joins = known == nullptr || known->finding.subject != blamed || !faults.tries(check).hurts();
  const bool gives_words = joins || !known->failure;
  Fault fault = blaming(turn, target, blamed, diagnosis.cause);
  const bool leads =
      trial.token && trial.token->same_signer(evidence.leading().token) && !evidence.leading().ever(&Answer::accepted);
  if (blamed.scope == Scope::issuer)
    fault.hurts = !leads ? Hurts::older_key : evidence.has_control() ? Hurts::new_tokens : Hurts::signed_in;
  fault.failure = std::make_shared<TargetFailure>(describe_shared_failure(diagnosis, evidence));
  fault.last_healthy = evidence.last_healthy;
  const std::uint64_t way = stable_hash(name_of(blamed.topic));
  // An issuer that is down may be back in a moment. A key that is gone, or a token that is dead, is proof.
  if (diagnosis.confirmed && blamed.topic != Topic::availability) {
    faults.prove(check, std::move(fault), turn.now.wall, way);
  } else {
    faults.fail(check, {way}, target.policy->cadence, {turn.now.wall, began},
                [&](const Persistence& /*tries*/) { return std::move(fault); });
  }
  if (!faults.tries(check).hurts() || faults.find(check)->finding.subject != blamed) return;
  if (joins && !verdict.own && was_first_sign(turn, target, blamed))
    faults.succeed(target_subject(evidence.target), check);
  // In a large fleet only the first few can change what the review finds.
  if (gives_words && (faults.blaming(blamed).size() <= 3 || *faults.blaming(blamed).begin() == check))
    request_review(turn, blamed.scope, blamed.owner);
}

/// Reviews can be many in a large fleet, so a mere change in who trusts a compromised key waits for the next tick.
void review_at_next_tick(Turn& turn, const TargetRecord& target) {
  if (IssuerRecord* issuer = find_in(turn.state.issuers, target.issuer)) issuer->review_at_next_tick = true;
}

}  // namespace

void check_tokens(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence, Instant began) {
  Faults& faults = turn.state.faults;
  const Subject check = target_subject(evidence.target, Topic::tokens);
  const Subject own = target_subject(evidence.target);
  const Fault* known = faults.find(check);
  const auto blamed = known == nullptr ? std::nullopt : std::optional(known->finding.subject);
  if (verdict.shared) {
    note_shared_failure(turn, target, verdict, evidence, began);
  } else if (verdict.own && has_trait(verdict.own->cause, may_be_shared) && faults.tries(own).hurts()) {
    faults.succeed(check, own);
  } else if (!verdict.own && verdict.state != TargetState::unknown) {
    faults.pass(check, target.policy->cadence, began);
  }
  if (blamed && faults.blaming(*blamed).empty()) request_review(turn, blamed->scope, blamed->owner);
}

void check_trust_in_compromised_keys(Turn& turn, const TargetRecord& target, const Evidence& evidence) {
  Faults& faults = turn.state.faults;
  const auto clear = [&](const Subject& check) {
    if (faults.find(check) != nullptr) review_at_next_tick(turn, target);
    faults.disprove(check, "Recovered");
  };
  // A target that is not shown the key again counts as trusting it, until the operator vouches for a flush.
  for (const Subject& check : faults.checks_of(Scope::target, evidence.target)) {
    if (check.topic != Topic::compromised) continue;
    const KeyRecord* key = ledger_of(turn.state.keys, target.issuer).find(check.key);
    if (key == nullptr || !key->compromised_at || flush_counts(*key, turn.state.flushed, faults.find(check)->seen_at))
      clear(check);
  }
  for (const Trial* trial : evidence.trials()) {
    if (trial->key_status != KeyStatus::compromised) continue;
    const Subject check{Scope::target, evidence.target, Topic::compromised, trial->token->key};
    // Only a refusal clears a server, and not one that it gives every token or a token near its expiry.
    const bool refuses = trial->ever(&Answer::suspect) &&
                         (evidence.has_control() || (trial == &evidence.leading() && trial->ever(&Answer::refused)));
    // A single refusal may come from the one replica that has dropped the key.
    const bool repeated = trial->answers.size() > 1 || (trial->refused_last_time && !trial->remembered);
    if (trial->ever(&Answer::accepted)) {
      const Subject key{Scope::issuer, target.issuer, Topic::compromised, check.key};
      faults.prove(check, blaming(turn, target, key, Cause::compromised_key_trusted), turn.now.wall);
      review_at_next_tick(turn, target);
    } else if (refuses && repeated && !trial->token->may_be_called_expired(evidence.now)) {
      clear(check);
    }
  }
}

}  // namespace mcpcanary::correlation
