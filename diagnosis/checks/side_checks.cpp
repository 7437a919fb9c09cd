#include "base/text.hpp"
#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {

void check_certificate(Turn& turn, const TargetRecord& target, Time expiry) {
  if (auto finding = certificate_expiring(*target.policy, expiry, turn.now.wall))
    return note_proof(turn, target, std::move(*finding));
  turn.state.faults.disprove(target_subject(target.policy->name, Topic::certificate), "The certificate was renewed");
}

void check_age_limit(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence) {
  Faults& faults = turn.state.faults;
  const Time now = turn.now.wall;
  const Duration interval = target.policy->cadence.interval;
  const Subject check = target_subject(evidence.target, Topic::lifetime);
  const Fault* known = faults.find(check);
  if (!verdict.notice && known == nullptr) return;
  Fault fault = verdict.notice ? fault_for(target, describe_failure(*verdict.notice, evidence)) : *known;
  const Trial& trial = verdict.notice ? verdict.notice->trial : evidence.leading();
  if (verdict.notice) {
    fault.age = now - trial.token->issued_at;
    if (known != nullptr && known->age > 0s) fault.age = std::min(fault.age, known->age);
  }
  // Time in which no token works does not show that tokens stay young.
  if (verdict.notice || !trial.token || !trial.ever(&Answer::accepted)) {
    fault.seen_at = now;
    return faults.prove(check, std::move(fault), now);
  }
  // Format 1 did not store the limit, which is less than the age at which tokens are renewed.
  const Duration limit = fault.age > 0s ? fault.age : trial.token->lifetime() / 2 - 2 * interval;
  // After a change of keys, the search for the new signer keeps tokens young for a while.
  const Time young_since = std::max({fault.seen_at, *turn.state.started_at, evidence.keys_changed_at + 2 * limit});
  if (now - trial.token->issued_at > limit + interval) {
    faults.disprove(check, "It accepts older tokens again");
  } else if (now - young_since > std::min(3 * limit, trial.token->lifetime())) {
    faults.disprove(check, "The monitor's tokens no longer reach that age");
  }
}

// Only an audit can end the fault of a forgery that was let in, so that is a check of its own.
void handle(Turn& turn, const EnforcementChecked& checked) {
  TargetRecord* target = watched_target(turn.state, checked.target);
  // A reload may have dropped the check while it ran.
  if (target == nullptr || (checked.audit ? !target->policy->audit_interval : !target->policy->expect_auth)) return;
  std::vector<std::string> let_in;
  for (const auto& attempt : checked.attempts) {
    if (attempt.outcome == Enforcement::let_in) let_in.push_back(attempt.how);
  }
  for (const bool forged : {true, false}) {
    const auto has_outcome = [&](Enforcement outcome) {
      return std::ranges::any_of(checked.attempts,
                                 [&](const auto& one) { return one.had_token == forged && one.outcome == outcome; });
    };
    const Subject check = enforcement_subject(checked.target, forged);
    if (has_outcome(Enforcement::let_in)) {
      Fault fault = fault_for(*target, auth_not_enforced(checked.target, join(let_in, ", or ")));
      checked.audit ? turn.state.faults.prove(check, std::move(fault), turn.now.wall)
                    : note_failure(turn, *target, check, {1}, std::move(fault));
    } else if (has_outcome(Enforcement::refused) && !has_outcome(Enforcement::no_evidence)) {
      checked.audit ? turn.state.faults.disprove(check, "Recovered") : note_success(turn, *target, check);
    }
  }
}

void end_dropped_checks(Turn& turn, TargetRecord& target) {
  const TargetPolicy& policy = *target.policy;
  const std::map<Topic, bool> dropped = {{Topic::tools, !policy.tools_changed},
                                         {Topic::certificate, policy.url.scheme != "https"},
                                         {Topic::other_lists, policy.tools_only},
                                         {Topic::sign_in, policy.sign_in.empty()}};
  for (const Subject& check : turn.state.faults.checks_of(Scope::target, policy.name)) {
    bool ends = dropped.contains(check.topic) && dropped.at(check.topic);
    if (check.topic == Topic::auth)
      ends = !policy.audit_interval && (!policy.expect_auth || check == enforcement_subject(policy.name, true));
    if (check.topic == Topic::revision)
      ends = policy.pinned || !target.baseline.speaks(check == era_subject(policy.name, true));
    if (ends) turn.state.faults.drop(check, "It is no longer checked");
  }
  if (policy.sign_in.empty()) target.sign_in.reset();
  if (!policy.sign_in.empty() && !target.sign_in) target.sign_in = std::make_unique<SignInRecord>();
}

void accept_change(Turn& turn, const Subject& check) {
  TargetRecord* target = check.scope == Scope::target ? watched_target(turn.state, check.owner) : nullptr;
  if (target == nullptr) return;
  if (check == sign_in_subject(check.owner, SignInOutcome::warning)) accept_sign_in_warning(turn, *target);
  if (check.topic == Topic::tools) accept_empty_list(turn, *target);
  if (check.topic != Topic::revision) return;
  target->baseline.speaks(check == era_subject(check.owner, true)) = false;
  save_baseline(turn, *target);
  turn.state.faults.drop(check, "The change was accepted");
}

}  // namespace mcpcanary::correlation
