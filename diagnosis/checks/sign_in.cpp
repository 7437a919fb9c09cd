#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

constexpr int intervals_between_walks = 5;

/// An issuer that is configured by its endpoints has another name than the one that the walk finds.
const IssuerRecord* issuer_in(const State& state, const TargetRecord& target, const SignInWalk& walk) {
  if (const IssuerRecord* named = find_in(state.issuers, walk.issuer)) return named;
  const auto origin_of = [](const std::string& url) { return Url::parse(url).value_or(Url()).origin; };
  return origin_of(walk.issuer) == origin_of(target.issuer_name()) ? target.issuer : nullptr;
}

Fault fault_in(const Turn& turn, const TargetRecord& target, const SignInWalk& walk, const SignInCheck& worst) {
  const bool of_issuer = is_of_issuer(worst.step);
  Fault fault = fault_for(target, describe_sign_in(target.name(), walk, worst));
  const std::string& place = of_issuer ? walk.issuer : target.policy->url.origin;
  fault.finding.subject = {Scope::origin, place, Topic::group, "sign_in " + name_of(worst.outcome)};
  fault.finding.issuers_doing = of_issuer;
  if (worst.outcome != SignInOutcome::broken) return fault;
  if (target.policy->only_signs_in()) fault.hurts = Hurts::signed_in;
  Peer peer = of_issuer && !target.peer.is_proxy ? Peer() : target.peer;
  if (!of_issuer) fault.follows_from = {target.check()};
  // The walk may be the first to meet the ban that the refusals of the monitor's tokens have earned.
  if (!of_issuer && worst.forbidden) fault.follows_from.push_back(target.check(Topic::tokens));
  if (const IssuerRecord* issuer = issuer_in(turn.state, target, walk); of_issuer && issuer != nullptr) {
    fault.follows_from = {issuer->check(Topic::availability)};
    peer = issuer->peer;
  }
  if (worst.outage) fault.depends_on = dependencies_of(of_issuer ? Url() : target.policy->url, peer, true);
  fault.likeness = likeness_of_no_reply();
  return fault;
}

/// Whether the walk got as far as the step at which the check's fault is.
bool retests(const Persistence& tries, const SignInWalk& walk) {
  return !tries.stands() || std::ranges::none_of(walk.checks, [&](const SignInCheck& step) {
    return step.inconclusive && (tries.standing().way == 0 || tries.standing().way == stable_hash(name_of(step.step)));
  });
}

void assess(Turn& turn, TargetRecord& target, const SignInWalk& walk) {
  Faults& faults = turn.faults;
  const Subject broken = target.sign_in_check(SignInOutcome::broken);
  const Subject warning = target.sign_in_check(SignInOutcome::warning);
  // A server that turns the monitor away shows nothing of what users meet.
  if (faults.tries(target.check(Topic::throttling)).failing()) return;
  const SignInCheck* worst = worst_of(walk);
  if ((worst == nullptr || worst->outcome != SignInOutcome::broken) && retests(faults.tries(broken), walk))
    note_success(turn, target, broken, worst == nullptr ? "Recovered" : "Most clients can sign in again");
  if (worst == nullptr && retests(faults.tries(warning), walk)) {
    const Fault* known = faults.find(warning);
    const bool timed_out = known != nullptr && known->finding.deadline && *known->finding.deadline <= turn.now;
    note_success(turn, target, warning,
                 timed_out ? "Its stated time has passed. Any other client that was lost must still register again"
                           : "Recovered");
  }
  if (worst == nullptr) return;
  const Subject check = target.sign_in_check(worst->outcome);
  // A mint shows whether the issuer fails for everyone, which says more.
  if (worst->outage && is_of_issuer(worst->step) && !faults.tries(check).failing() &&
      issuer_in(turn.state, target, walk) == target.issuer)
    turn.ask(MintForRepair{target.policy->credential, target.name(), target.interval() / 2});
  const int request = static_cast<int>(worst->step) * (limits::sign_in_redirects + 1) + worst->earlier_requests;
  const FailedTry failure{stable_hash(name_of(worst->step)), request, true, !worst->outage};
  note_failure(turn, target, check, fault_in(turn, target, walk, *worst), failure);
  if (check == broken && faults.tries(broken).hurts()) faults.succeed(warning, broken);
}

}  // namespace

void handle(Turn& turn, SignInWalked& walked) {
  TargetRecord* target = watched_target(turn.state, walked.target);
  if (target == nullptr || target->policy->sign_in.empty()) return;
  const auto before = target->baseline.sign_in;
  walked.walk.at = turn.now;
  compare_with_baseline(walked.walk, target->policy->sign_in, target->baseline);
  if (before != target->baseline.sign_in) turn.save_baseline(*target);
  target->walk = std::make_shared<SignInWalk>(std::move(walked.walk));
  target->walk_doubted = false;
  turn.ask(ShowSignIn{walked.target, target->walk});
  assess(turn, *target, *target->walk);
  update_health(turn, *target);
  follow_up(turn, *target, turn.steady, false);
}

void set_sign_in_due(const Faults& faults, const TargetRecord& target, Time now, ChecksDue& due) {
  if (target.policy->sign_in.empty()) return;
  const Duration interval = target.interval();
  const Persistence& broken = faults.tries(target.sign_in_check(SignInOutcome::broken));
  const Persistence& warning = faults.tries(target.sign_in_check(SignInOutcome::warning));
  const bool in_doubt = broken.wants_tries() || warning.wants_tries();
  const bool watched = target.walk_doubted || broken.hurts() || warning.hurts();
  const Duration period = (watched ? 1 : intervals_between_walks) * interval - interval / 2;
  due.sign_in = in_doubt || target.walk_doubted || !target.walk || std::chrono::abs(now - target.walk->at) >= period;
  due.sign_in_age = in_doubt ? interval / 8 : watched ? interval * 8 / 10 : interval * 9 / 2;
  due.may_reuse_challenge = target.walk && worst_of(*target.walk) != target.walk->checks.data();
}

}  // namespace mcpcanary::correlation
