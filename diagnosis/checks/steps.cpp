#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// The server gave a result, or an error of that one tool, and so is up.
bool is_about_its_step(Cause cause) { return cause == Cause::assertion_failed || cause == Cause::tool_failure; }

std::string remedy_for(Cause cause) {
  if (cause == Cause::auth_not_enforced)
    return "Make the server refuse that request to this credential now, and review its log for what was done "
           "meanwhile.";
  if (cause == Cause::auth_rejected)
    return "Check that the check's credential still has the scopes and roles that this step needs, and read the "
           "server's log for why it was refused.";
  if (is_about_its_step(cause)) return std::string(info_of(cause).remedy);
  return "Read the server's log for that request, and check what the step depends on. If it is merely slow, raise the "
         "check's timeout.";
}

Fault fault_of_run(const TargetRecord& target, const Subject& check, const CheckRun& run) {
  const StepResult& last = *run.last_step();
  Finding finding{check, *run.cause};
  finding.summary = run.summary(target.name());
  finding.evidence = {"It failed at " + run.step_in_words(last)};
  for (const StepResult& step : std::span(run.steps.data(), &last))
    finding.evidence.push_back("It passed " + run.step_in_words(step));
  finding.remedy = remedy_for(*run.cause);
  // What came may differ at each run, as with a timestamp.
  finding.wording_key = fmt::format("{} {} {}", run.check, &last - run.steps.data(), last.action);
  // A request that was meant to fail has failed in the wrong way, which hurts nobody.
  if (last.expects_refusal && check.topic == Topic::steps) finding.severity = Severity::warning;
  return fault_for(target, std::move(finding));
}

void note_failed_run(Turn& turn, const TargetRecord& target, const CheckRan& ran, const Cadence& cadence) {
  const CheckRun& run = *ran.run;
  const StepResult& last = *run.last_step();
  const Cause cause = *run.cause;
  const Subject check = target.step_check(Topic::steps, run.check);
  const bool server_fails = turn.faults.tries(target.check()).hurts() || any_request_may_fail(turn.faults, target);
  if (!is_about_its_step(cause) && server_fails) return turn.faults.interrupt(check);
  Fault fault = fault_of_run(target, check, run);
  // Checks that meet the same broken tool, or get no proper answer in the same way, share an incident.
  if (cause != Cause::assertion_failed && !last.expects_refusal)
    fault.finding.subject = target.check(Topic::steps, cause == Cause::tool_failure ? last.item : name_of(cause));
  if (is_about_its_step(cause)) follow_contract(target, last.item, fault);
  if (!is_about_its_step(cause) || last.item == target.failed_item) fault.follows_from.push_back(target.check());
  // A run has many requests, and noise may hit any of them. So only the same one failing again and again adds up.
  const FailedTry failure{.way = stable_hash(fault.finding.wording_key + name_of(cause)),
                          .step = is_about_its_step(cause) ? 0 : static_cast<int>(&last - run.steps.data()),
                          .confirmed = is_about_its_step(cause)};
  if (const Persistence& tries = turn.faults.tries(check);
      !failure.confirmed && tries.in_a_run() && tries.last_failure().way != failure.way)
    turn.faults.interrupt(check);
  turn.faults.fail(check, failure, cadence, {turn.now, ran.began}, [&](const Persistence& tries) {
    add_share(fault.finding, tries);
    return std::move(fault);
  });
}

void check_steps(Turn& turn, const TargetRecord& target, const CheckRan& ran, const Cadence& cadence) {
  const CheckRun& run = *ran.run;
  const Subject check = target.step_check(Topic::steps, run.check);
  const bool let_in = run.cause == Cause::auth_not_enforced;
  if (run.cause && !let_in) return note_failed_run(turn, target, ran, cadence);
  if (let_in && run.last_step() != &run.steps.back()) return turn.faults.interrupt(check);
  turn.faults.pass(check, cadence, ran.began);
}

void check_refusals(Turn& turn, const TargetRecord& target, const CheckRan& ran, const Cadence& cadence) {
  const CheckRun& run = *ran.run;
  const Subject check = target.step_check(Topic::refusal, run.check);
  const auto is_in_doubt = [](const StepResult& step) {
    return step.expects_refusal && step.outcome != StepOutcome::passed;
  };
  // No noise makes a server carry out what it must refuse, so once is proof.
  if (run.cause == Cause::auth_not_enforced)
    return turn.faults.prove(check, fault_of_run(target, check, run), turn.now);
  if (std::ranges::none_of(run.steps, is_in_doubt)) turn.faults.pass(check, cadence, ran.began, "It is refused again");
}

}  // namespace

bool is_configured(const TargetRecord& target, const Subject& check) {
  return std::ranges::any_of(target.policy->checks, [&](const CheckPolicy& policy) {
    return target.step_check(check.topic, policy.name) == check &&
           (check.topic == Topic::steps || policy.tests_refusal);
  });
}

void review_step_checks(Turn& turn, const TargetRecord& target) {
  const auto fails = [&](const Subject& cause) { return turn.faults.tries(cause).failing(); };
  const Persistence& probes = turn.faults.tries(target.check());
  for (const CheckPolicy& policy : target.policy->checks) {
    const Subject check = target.step_check(Topic::steps, policy.name);
    const CheckRecord* record = turn.faults.record(check);
    if (record == nullptr || !record->fault) continue;
    const auto& [tries, fault, member] = *record;
    // It has only met its share of the server's failures, whose end the probes will show much sooner.
    const bool is_explained =
        probes.hurts() ? tries.extent() != Extent::total : probes.stands() && tries.extent() == Extent::slight;
    if (is_explained && !is_about_its_step(fault->finding.cause)) {
      turn.faults.succeed(check, target.check());
    } else if (member && member->subject != fault->finding.subject && tries.goes_on() &&
               std::ranges::none_of(fault->follows_from, fails)) {
      // What explained its failure is over, so its last run no longer says how it fares.
      turn.faults.interrupt(check);
      turn.ask(RunCheckSoon{target.name(), policy.name, turn.steady});
    }
  }
}

void handle(Turn& turn, const CheckRan& ran) {
  TargetRecord* target = watched_target(turn.state, ran.target);
  if (target == nullptr) return;
  const auto policy = std::ranges::find(target->policy->checks, ran.run->check, &CheckPolicy::name);
  if (policy == target->policy->checks.end()) return;
  turn.ask(ShowCheckRun{ran.target, ran.run});
  const Subject steps = target->step_check(Topic::steps, policy->name);
  Cadence cadence = target->policy->cadence;
  cadence.interval = std::min(cadence.interval, policy->every.value_or(cadence.interval));
  if (ran.run->outcome() == StepOutcome::unknown) {
    turn.faults.interrupt(steps);
  } else {
    check_steps(turn, *target, ran, cadence);
    check_refusals(turn, *target, ran, cadence);
    update_health(turn, *target);
  }
  // Steps may have side effects, so they run ahead of their pace only to open an incident or to end one.
  const auto is_turning = [&](const Subject& check) {
    return turn.faults.tries(check).hurts() != turn.faults.tries(check).failing();
  };
  if (ran.run->cause != Cause::auth_not_enforced &&
      (is_turning(steps) || (!ran.run->cause && is_turning(target->step_check(Topic::refusal, policy->name)))))
    turn.ask(RunCheckSoon{ran.target, policy->name, ran.began + cadence.interval});
}

}  // namespace mcpcanary::correlation
