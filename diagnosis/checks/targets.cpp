#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// Asks for a new token where the repair, or the fault, can show only with one.
void ask_for_new_token(Turn& turn, const TargetRecord& target, const Verdict& verdict, const Evidence& evidence) {
  const Duration interval = target.policy->cadence.interval;
  if (wants_new_token(turn.state, target)) {
    return turn.ask(MintForRepair{evidence.credential, evidence.target,
                                  evidence.open_cause ? repair_mint_age(interval) : interval / 2});
  }
  const auto& diagnosis = verdict.diagnosis();
  if (!diagnosis || !evidence.leading().ever(&Answer::refused)) return;
  if (has_trait(diagnosis->cause, mended_by_new_token) || has_trait(evidence.open_cause, mended_by_new_token))
    turn.ask(MintForRepair{evidence.credential, evidence.target, repair_mint_age(interval)});
}

void note_awaited_probe(Turn& turn, const TargetRecord& target, Instant began) {
  IssuerRecord* issuer = find_in(turn.state.issuers, target.issuer);
  if (issuer == nullptr || began < issuer->awaited_since) return;
  if (issuer->awaited.erase(target.policy->name) == 0 || !issuer->awaited.empty()) return;
  issuer->awaited_until.reset();
  turn.issuers_to_review.insert(target.issuer);
}

}  // namespace

void handle(Turn& turn, const ProbeSkipped& skipped) {
  note_answer(turn.state, skipped.target);
  if (TargetRecord* target = watched_target(turn.state, skipped.target)) update_health(turn, *target);
}

void handle(Turn& turn, ProbeFinished& probe) {
  Evidence& evidence = probe.evidence;
  TargetRecord* target = watched_target(turn.state, evidence.target);
  if (target == nullptr) return;
  evidence.now = turn.now.wall;
  complete(turn.state, evidence);
  Verdict verdict = diagnose(evidence);
  const bool answered = evidence.current.first().status != 0;
  remember(turn, *target, evidence, verdict, probe.began);
  note_peer(turn.state, target->peer, probe.peer, answered);
  check_probe(turn, *target, verdict, evidence, probe.began);
  check_tokens(turn, *target, verdict, evidence, probe.began);
  if (answered) check_trust_in_compromised_keys(turn, *target, evidence);
  check_age_limit(turn, *target, verdict, evidence);
  if (probe.certificate_expiry) check_certificate(turn, *target, *probe.certificate_expiry);
  if (probe.tools) note_era(turn, *target, probe.modern);
  check_lists(turn, *target, probe, verdict);

  ask_for_new_token(turn, *target, verdict, evidence);
  note_awaited_probe(turn, *target, probe.began);
  note_probe_for_spike(turn, *target, probe.began);
  note_answer(turn.state, evidence.target);
  follow_up(turn, *target, probe.began, evidence.current.ever(&Answer::refused));

  target->probed = verdict.state;
  if (answered) note_stranded_users(turn.state, *target, evidence);
  update_health(turn, *target, true);
  if (target->usual_anonymous) evidence.usual_anonymous = *target->usual_anonymous;
  turn.changes.judged.emplace(std::move(evidence), std::move(verdict));
}

}  // namespace mcpcanary::correlation
