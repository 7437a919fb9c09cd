#include <bit>

#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {

Fault fault_for(const TargetRecord& target, Finding finding) {
  finding.check_interval = target.policy->cadence.interval;
  finding.labels = target.policy->labels;
  const Hurts hurts = info_of(finding.cause).hurts;
  const bool only_a_risk = finding.severity != Severity::critical && hurts > Hurts::owner;
  return {.finding = std::move(finding), .hurts = only_a_risk ? Hurts::nobody : hurts};
}

void add_share(Finding& finding, const Persistence& tries) {
  if (!tries.mixed()) return;
  const Share& share = tries.standing().share;
  if (!is_intermittent(finding.cause)) finding.summary += share_in_words(share);
  // The share is told again each time that it rests on twice as many tries.
  finding.wording_key = "share " + std::to_string(std::bit_width(static_cast<unsigned>(std::max(share.tries, 16))));
}

void note_failure(Turn& turn, const TargetRecord& target, const Subject& check, const FailedTry& failure, Fault fault) {
  turn.state.faults.fail(check, failure, target.policy->cadence, turn.now, [&](const Persistence& tries) {
    add_share(fault.finding, tries);
    return std::move(fault);
  });
}

void note_success(Turn& turn, const TargetRecord& target, const Subject& check, const std::string& ending) {
  turn.state.faults.pass(check, target.policy->cadence, turn.now.steady, ending);
}

void note_proof(Turn& turn, const TargetRecord& target, Finding finding) {
  const Subject check = finding.subject;
  turn.state.faults.prove(check, fault_for(target, std::move(finding)), turn.now.wall);
}

void follow_up(Turn& turn, const TargetRecord& target, Instant began, bool was_refused) {
  constexpr int tries_in_an_interval = 6;
  // A follow-up does not make these checks, or would add to what they complain of.
  constexpr std::array unhelped = {Topic::revision, Topic::auth, Topic::throttling, Topic::other_lists};
  const TargetPolicy& policy = *target.policy;
  if (policy.single_pass || turn.now.steady < target.follow_ups_from) return;
  bool wanted = false;
  for (const Subject& check : turn.state.faults.checks_of(Scope::target, policy.name)) {
    const CheckRecord& record = *turn.state.faults.record(check);
    if (has(unhelped, check.topic) || !record.tries.wants_tries()) continue;
    wanted = true;
    // A total failure has had its refusals, and its end must not rest on two lucky tries.
    was_refused |=
        record.fault && concerns_tokens(record.fault->finding.cause) && record.tries.extent() != Extent::total;
  }
  if (wanted) turn.ask(FollowUp{policy.name, began + policy.cadence.interval / tries_in_an_interval, was_refused});
}

}  // namespace mcpcanary::correlation
