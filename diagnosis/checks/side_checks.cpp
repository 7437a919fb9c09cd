#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {

void check_certificate(Turn& turn, const TargetRecord& target, const Validity& certificate) {
  const Subject check = target.check(Topic::certificate);
  const Time expiry = certificate.until;
  const Duration left = expiry - turn.now;
  if (!certificate.expires_soon(turn.now, target.policy->certificate_warning))
    return turn.faults.disprove(check, "The certificate was renewed");
  Finding finding = finding_of(Cause::certificate_expiring, target.name(), {{"expiry", date_and_time(expiry)}});
  finding.evidence = {fmt::format("The chain that {} serves has {} left", target.policy->url.host, in_words(left))};
  finding.deadline = expiry;
  finding.wording_key = rfc3339(expiry);
  turn.faults.prove(check, fault_for(target, std::move(finding)), turn.now);
}

void handle(Turn& turn, const SessionContinued& continued) {
  TargetRecord* target = watched_target(turn.state, continued.target);
  if (target == nullptr) return;
  const Subject check = target->check(Topic::session);
  if (!continued.failure) return turn.faults.disprove(check);
  if (any_request_may_fail(turn.faults, *target)) return;
  const std::string& detail = continued.failure->detail;
  Finding finding = finding_of(Cause::session_keeps_token, continued.target, {{"detail", detail}});
  finding.evidence = {
      "The session began with a token that lasts until " + clock_time(continued.first_token_expiry, turn.now),
      "With a newer token it failed each time: " + detail,
      "A new session with that same newer token worked in between"};
  turn.faults.prove(check, fault_for(*target, std::move(finding)), turn.now);
  update_health(turn, *target);
}

void check_age_limit(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence) {
  const Subject check = target.check(Topic::lifetime);
  const Fault* known = turn.faults.find(check);
  if (!verdict.notice && known == nullptr) return;
  Fault fault = verdict.notice ? fault_for(target, describe_failure(*verdict.notice, evidence)) : *known;
  const Trial& trial = verdict.notice ? verdict.notice->trial : evidence.leading();
  if (verdict.notice) fault.age = turn.now - trial.token->issued_at;
  if (known != nullptr && known->age > 0s) fault.age = std::min(fault.age, known->age);
  // Time in which no token works does not show that tokens stay young.
  if (verdict.notice || !trial.token || !trial.ever(&Answer::accepted)) {
    fault.seen_at = turn.now;
    return turn.faults.prove(check, std::move(fault), turn.now);
  }
  // Format 1 did not store the limit, which is less than the age at which tokens are renewed.
  const Duration limit = fault.age > 0s ? fault.age : trial.token->lifetime() / 2 - 2 * target.interval();
  // After a change of keys, the search for the new signer keeps tokens young for a while.
  const Time young_since = std::max({fault.seen_at, *turn.state.started_at, evidence.keys_changed_at + 2 * limit});
  if (turn.now - trial.token->issued_at > limit + target.interval())
    return turn.faults.disprove(check, "It accepts older tokens again");
  if (turn.now - young_since > std::min(3 * limit, trial.token->lifetime()))
    turn.faults.disprove(check, "The monitor's tokens no longer reach that age");
}

// Only an audit can end the fault of a forgery that was let in, so that is a check of its own.
void handle(Turn& turn, const EnforcementChecked& checked) {
  TargetRecord* target = watched_target(turn.state, checked.target);
  // A reload may have dropped the check while it ran.
  if (target == nullptr || (checked.audit ? !target->policy->audit_interval : !target->policy->expect_auth)) return;
  std::vector<std::string> let_in;
  std::map<std::string, std::set<Enforcement>> outcomes;
  for (const auto& attempt : checked.attempts) {
    if (attempt.outcome == Enforcement::let_in) let_in.push_back(attempt.how);
    outcomes[attempt.had_token ? "" : "anonymous"].insert(attempt.outcome);
  }
  for (const auto& [kind, seen] : outcomes) {
    const Subject check = target->check(Topic::auth, kind);
    if (seen.contains(Enforcement::let_in)) {
      const std::string how = join(let_in, ", or ");
      Fault fault = fault_for(*target, finding_of(Cause::auth_not_enforced, checked.target, {{"detail", how}}));
      fault.finding.evidence = {"Tools were listed to a request " + how};
      fault.finding.wording_key = how;
      checked.audit ? turn.faults.prove(check, fault, turn.now) : note_failure(turn, *target, check, fault);
    } else if (!seen.contains(Enforcement::no_evidence)) {
      checked.audit ? turn.faults.disprove(check) : note_success(turn, *target, check);
    }
  }
}

}  // namespace mcpcanary::correlation
