#include "base/text.hpp"
#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary::correlation {
namespace {

bool same_names(const ToolDigests& one, const ToolDigests& other) {
  return std::equal(one.begin(), one.end(), other.begin(), other.end(),
                    [](const auto& left, const auto& right) { return left.first == right.first; });
}

}  // namespace

void check_certificate(Turn& turn, const TargetRecord& target, Time expiry) {
  if (auto finding = certificate_expiring(*target.policy, expiry, turn.now.wall)) {
    return report_for_target(turn, target, std::move(*finding));
  }
  turn.state.incidents.recover(target_subject(target.policy->name, Topic::certificate), "The certificate was renewed",
                               turn.now.wall);
}

void check_age_limit(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence) {
  const Time now = turn.now.wall;
  const Duration interval = target.policy->cadence.interval;
  if (verdict.notice) {
    const Trial& refused = verdict.notice->trial;
    const Duration age = now - refused.token->issued_at;
    target.age_limit = {target.age_limit ? std::min(age, target.age_limit->first) : age, now};
    return report_for_target(turn, target, describe_failure(*verdict.notice, evidence));
  }
  const Subject subject = target_subject(evidence.target, Topic::lifetime);
  const Trial& trial = evidence.leading();
  if (turn.state.incidents.find(subject) == nullptr) return target.age_limit.reset();
  if (!trial.token || !trial.ever(&Answer::accepted)) return;
  // The limit is not stored, but it is less than the age at which tokens are renewed.
  const auto [limit, refused_at] =
      target.age_limit.value_or(std::pair(trial.token->lifetime() / 2 - 2 * interval, now));
  target.age_limit = {limit, refused_at};
  if (now - trial.token->issued_at > limit + interval) {
    turn.state.incidents.recover(subject, "It accepts older tokens again", now);
  } else if (now - refused_at > std::min(3 * limit, trial.token->lifetime())) {
    turn.state.incidents.recover(subject, "The monitor's tokens no longer reach that age", now);
  }
}

void check_tools(Turn& turn, TargetRecord& target, SharedTools listed, const std::string& protocol_version) {
  const TargetPolicy& policy = *target.policy;
  if (!policy.tools_changed) return;
  ToolsRecord& tools = target.tools;
  const Subject subject = target_subject(policy.name, Topic::tools);
  // Another SDK spells the same schemas differently, so across an upgrade only the names are compared.
  const std::string earlier_version = std::exchange(tools.protocol_version, protocol_version);
  const bool first_list = tools.known.url != policy.url.shown() || !tools.known.digests;
  const bool upgraded = !first_list && !earlier_version.empty() && earlier_version != protocol_version &&
                        same_names(*listed, *tools.known.digests);
  const auto same = [&](const SharedTools& other) { return other == listed || (other && *other == *listed); };
  const bool as_last_time = same(tools.pending ? tools.pending : tools.known.digests);
  tools.same_in_a_row = as_last_time ? std::min(tools.same_in_a_row + 1, Streak::longest) : 1;
  if (!first_list && same(tools.known.digests)) {
    tools.known.digests = std::move(listed);
    tools.pending.reset();
    if (tools.same_in_a_row >= policy.cadence.success_threshold) {
      turn.state.incidents.recover(subject, "The tools are steady", turn.now.wall);
    }
    return;
  }
  if (!first_list && !upgraded) {
    // In a rolling deploy the replicas differ for a while.
    if (tools.same_in_a_row < policy.cadence.failure_threshold) {
      tools.pending = std::move(listed);
      return;
    }
    turn.state.incidents.close(subject, "The tools changed again", turn.now.wall);
    report_for_target(turn, target, *tools_changed(policy.name, *tools.known.digests, *listed));
  }
  tools.pending.reset();
  tools.same_in_a_row = 0;
  tools.known = {policy.url.shown(), std::move(listed)};
  turn.ask(SaveTools{policy.name, tools.known});
}

void handle(Turn& turn, const EnforcementChecked& check) {
  TargetRecord* target = find_in(turn.state.targets, check.target);
  if (target == nullptr || !target->policy) return;
  const TargetPolicy& policy = *target->policy;
  EnforcementRecord& record = target->enforcement;
  // A reload may have dropped the check while it ran.
  if (check.audit ? !policy.audit_interval : (!policy.expect_auth || record.forgery_let_in)) return;

  std::vector<std::string> let_in;
  bool conclusive = true;
  bool forgery_let_in = false;
  for (const auto& attempt : check.attempts) {
    const bool admitted = attempt.outcome == Enforcement::let_in;
    conclusive &= attempt.outcome != Enforcement::no_evidence;
    forgery_let_in |= admitted && attempt.had_token;
    if (admitted) let_in.push_back(attempt.how);
    if (!attempt.had_token && attempt.outcome != Enforcement::no_evidence) record.anonymous_let_in = admitted;
  }
  if (let_in.empty() && !conclusive) return;
  record.forgery_let_in = forgery_let_in || (record.forgery_let_in && !conclusive);

  const Cadence& cadence = policy.cadence;
  record.open_in_a_row = let_in.empty() ? 0 : std::min(record.open_in_a_row + 1, cadence.failure_threshold);
  record.enforced_in_a_row = let_in.empty() ? std::min(record.enforced_in_a_row + 1, cadence.success_threshold) : 0;
  if (!let_in.empty() && (check.audit || record.open_in_a_row == cadence.failure_threshold)) {
    report_for_target(turn, *target, auth_not_enforced(policy.name, mcpcanary::join(let_in, ", or ")));
  }
  if (let_in.empty() && (check.audit || record.enforced_in_a_row == cadence.success_threshold)) {
    turn.state.incidents.recover(target_subject(policy.name, Topic::auth), "Recovered", turn.now.wall);
  }
}

void end_dropped_checks(Turn& turn, TargetRecord& target) {
  const TargetPolicy& policy = *target.policy;
  const auto end = [&](Topic topic) {
    turn.state.incidents.close(target_subject(policy.name, topic), "It is no longer checked", turn.now.wall);
  };
  if (!policy.audit_interval) {
    EnforcementRecord& record = target.enforcement;
    const bool only_an_audit_can_tell = std::exchange(record.forgery_let_in, false) && !record.anonymous_let_in;
    if (!policy.expect_auth || only_an_audit_can_tell) end(Topic::auth);
  }
  if (!policy.tools_changed) end(Topic::tools);
  if (policy.url.scheme != "https") end(Topic::certificate);
}

}  // namespace mcpcanary::correlation
