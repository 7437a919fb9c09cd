#include <bit>

#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// Asks for a new token where the repair, or the fault, can show only with one.
void ask_for_new_token(Turn& turn, const TargetRecord& target, const Verdict& verdict, const Evidence& evidence) {
  const Duration age = repair_mint_age(target.interval());
  const Duration age_in_doubt = evidence.open_cause ? age : target.interval() / 2;
  if (wants_new_token(turn.faults, target))
    return turn.ask(MintForRepair{evidence.credential, target.name(), age_in_doubt});
  const auto& diagnosis = verdict.diagnosis();
  if (!diagnosis || !evidence.leading().ever(&Answer::refused)) return;
  if (has_trait(diagnosis->cause, mended_by_new_token) || has_trait(evidence.open_cause, mended_by_new_token))
    turn.ask(MintForRepair{evidence.credential, target.name(), age});
}

void note_awaited_probe(Turn& turn, IssuerRecord& issuer, const std::string& target, Instant began) {
  if (began < issuer.awaited_since || issuer.awaited.erase(target) == 0 || !issuer.awaited.empty()) return;
  issuer.awaited_until.reset();
  turn.issuers_to_review.insert(issuer.name);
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
  evidence.now = turn.now;
  complete(turn.state, *target, evidence);
  Verdict verdict = diagnose(evidence);
  const bool answered = evidence.current.first().status != 0;
  remember(turn, *target, evidence, verdict, probe.began);
  note_peer(turn.state, target->peer, probe.peer, answered);
  check_contract(turn, *target, probe);
  const Answer& last = evidence.leading().last();
  target->failed_item = last.accepted() || last.tool_failed() ? last.item : "";
  check_probe(turn, *target, verdict, evidence, probe.began);
  check_tokens(turn, *target, verdict, evidence, probe.began);
  if (answered) check_trust_in_compromised_keys(turn, *target, evidence);
  check_age_limit(turn, *target, verdict, evidence);
  if (probe.certificate) check_certificate(turn, *target, *probe.certificate);
  if (probe.tools && !probe.has_session)
    turn.faults.disprove(target->check(Topic::session), "It no longer keeps sessions");
  if (probe.tools) note_era(turn, *target, probe.modern);
  if (probe.tools) check_lists(turn, *target, probe, verdict);

  review_step_checks(turn, *target);
  ask_for_new_token(turn, *target, verdict, evidence);
  if (target->issuer != nullptr) note_awaited_probe(turn, *target->issuer, evidence.target, probe.began);
  note_probe_for_spike(turn, *target, probe.began);
  note_answer(turn.state, evidence.target);
  follow_up(turn, *target, probe.began, evidence.current.ever(&Answer::refused));

  target->probed = verdict.state;
  if (answered) note_stranded_users(turn.faults, *target, evidence);
  update_health(turn, *target, true);
  if (target->usual_anonymous) evidence.usual_anonymous = *target->usual_anonymous;
  turn.changes.judged.emplace(std::move(evidence), std::move(verdict));
}

Fault fault_for(const TargetRecord& target, Finding finding) {
  finding.check_interval = target.interval();
  finding.labels = target.policy->labels;
  const Hurts hurts = info_of(finding.cause).hurts;
  const bool only_a_risk = finding.severity != Severity::critical && hurts > Hurts::owner;
  return {.finding = std::move(finding), .hurts = only_a_risk ? Hurts::nobody : hurts};
}

bool any_request_may_fail(const Faults& faults, const TargetRecord& target) {
  const auto keeps_keys_from_servers = [&](const Subject& check) {
    return (check.topic == Topic::availability || check.is_about_keys()) && faults.find(check) != nullptr;
  };
  return faults.tries(target.check()).suspected() ||
         std::ranges::any_of(faults.checks_of(Scope::issuer, target.issuer_name()), keeps_keys_from_servers);
}

void add_share(Finding& finding, const Persistence& tries) {
  if (!tries.mixed()) return;
  const Share& share = tries.standing().share;
  if (!is_intermittent(finding.cause)) finding.summary += share_in_words(share);
  // The share is told again each time that it rests on twice as many tries.
  finding.wording_key = "share " + std::to_string(std::bit_width(static_cast<unsigned>(std::max(share.tries, 16))));
}

void note_failure(Turn& turn, const TargetRecord& target, const Subject& check, Fault fault, FailedTry failure) {
  turn.faults.fail(check, failure, target.policy->cadence, turn.moment(), [&](const Persistence& tries) {
    add_share(fault.finding, tries);
    return std::move(fault);
  });
}

void note_success(Turn& turn, const TargetRecord& target, const Subject& check, const char* ending) {
  turn.faults.pass(check, target.policy->cadence, turn.steady, ending);
}

void follow_up(Turn& turn, const TargetRecord& target, Instant began, bool was_refused) {
  constexpr int tries_in_an_interval = 6;
  // A follow-up does not make these checks, or would add to what they complain of.
  constexpr std::array unhelped = {Topic::revision,    Topic::auth,  Topic::throttling,
                                   Topic::other_lists, Topic::steps, Topic::refusal};
  if (target.policy->single_pass || turn.steady < target.follow_ups_from) return;
  bool wanted = false;
  for (const Subject& check : turn.faults.checks_of(Scope::target, target.name())) {
    const auto& [tries, fault, member] = *turn.faults.record(check);
    if (has(unhelped, check.topic) || !tries.wants_tries()) continue;
    wanted = true;
    // A total failure has had its refusals, and its end must not rest on two lucky tries.
    was_refused |= fault && concerns_tokens(fault->finding.cause) && tries.extent() != Extent::total;
  }
  if (wanted) turn.ask(FollowUp{target.name(), began + target.interval() / tries_in_an_interval, was_refused});
}

}  // namespace mcpcanary::correlation
