#include "diagnosis/checks/turn.hpp"
#include "diagnosis/rules/sign_in_rules.hpp"

namespace mcpcanary::correlation {
namespace {

constexpr int intervals_between_walks = 5;

/// An issuer that is configured by its endpoints has another name than the one that the walk finds.
std::string watched_issuer(const State& state, const TargetRecord& target, const SignInWalk& walk) {
  if (state.issuers.contains(walk.issuer)) return walk.issuer;
  const auto origin_of = [](const std::string& url) { return Url::parse(url).value_or(Url()).origin; };
  return origin_of(walk.issuer) == origin_of(target.issuer) ? target.issuer : "";
}

Fault fault_in(const Turn& turn, const TargetRecord& target, const SignInWalk& walk, const SignInCheck& worst) {
  const std::string& name = target.policy->name;
  const bool of_issuer = is_of_issuer(worst.step);
  Fault fault = fault_for(target, describe_sign_in(name, walk, worst));
  fault.finding.subject = {Scope::origin, of_issuer ? walk.issuer : target.policy->url.origin, Topic::group,
                           "sign_in " + name_of(worst.outcome)};
  if (worst.outcome != SignInOutcome::broken) {
    fault.hurts = Hurts::nobody;
  } else if (!worst.until) {
    if (target.policy->only_signs_in()) fault.hurts = Hurts::signed_in;
    Peer peer = of_issuer && !target.peer.is_proxy ? Peer() : target.peer;
    if (!of_issuer) fault.follows_from = {target_subject(name)};
    if (const std::string issuer = watched_issuer(turn.state, target, walk); of_issuer && !issuer.empty()) {
      fault.follows_from = {availability_of(issuer)};
      peer = turn.state.issuers.at(issuer).peer;
    }
    if (worst.outage) fault.depends_on = dependencies_of(of_issuer ? Url() : target.policy->url, peer, true);
    fault.likeness = likeness_of_no_reply();
  }
  return fault;
}

/// Whether the walk got as far as the step at which the check's fault is.
bool retests(const Turn& turn, const Subject& check, const SignInWalk& walk) {
  const Persistence& tries = turn.state.faults.tries(check);
  return !tries.stands() || std::ranges::none_of(walk.checks, [&](const SignInCheck& step) {
    return step.inconclusive && (tries.standing().way == 0 || tries.standing().way == stable_hash(name_of(step.step)));
  });
}

void assess(Turn& turn, TargetRecord& target, const SignInWalk& walk) {
  Faults& faults = turn.state.faults;
  const std::string& name = target.policy->name;
  // A server that turns the monitor away shows nothing of what users meet.
  if (faults.tries(target_subject(name, Topic::throttling)).failing())
    return faults.interrupt(sign_in_subject(name, SignInOutcome::broken));
  const SignInCheck* worst = worst_of(walk);
  const Subject broken = sign_in_subject(name, SignInOutcome::broken);
  const Subject warning = sign_in_subject(name, SignInOutcome::warning);
  if ((worst == nullptr || worst->outcome != SignInOutcome::broken) && retests(turn, broken, walk)) {
    const Fault* known = faults.find(broken);
    const bool timed_out = known != nullptr && known->finding.deadline && *known->finding.deadline <= turn.now.wall;
    note_success(turn, target, broken,
                 timed_out          ? "Its stated time has passed. Clients from before it must still register again"
                 : worst == nullptr ? "Recovered"
                                    : "The official client can sign in again");
  }
  if (worst == nullptr) {
    if (retests(turn, warning, walk)) note_success(turn, target, warning);
    return;
  }
  const Subject check = sign_in_subject(name, worst->outcome);
  // A mint shows whether the issuer fails for everyone, which says more.
  if (worst->outage && is_of_issuer(worst->step) && !faults.tries(check).failing() &&
      watched_issuer(turn.state, target, walk) == target.issuer)
    turn.ask(MintForRepair{target.policy->credential, name, target.policy->cadence.interval / 2});
  note_failure(turn, target, check,
               {stable_hash(name_of(worst->step)), static_cast<int>(worst->step), true, !worst->outage},
               fault_in(turn, target, walk, *worst));
  if (check == broken && faults.tries(broken).hurts()) faults.succeed(warning, broken);
}

}  // namespace

void handle(Turn& turn, SignInWalked& walked) {
  TargetRecord* target = watched_target(turn.state, walked.target);
  if (target == nullptr || !target->sign_in) return;
  SignInRecord& record = *target->sign_in;
  const auto before = target->baseline.sign_in;
  walked.walk.at = turn.now.wall;
  compare_with_baseline(walked.walk, target->policy->sign_in, target->baseline);
  if (before != target->baseline.sign_in) save_baseline(turn, *target);
  record = {std::make_shared<SignInWalk>(std::move(walked.walk))};
  turn.ask(ShowSignIn{walked.target, record.walk});
  assess(turn, *target, *record.walk);
  update_health(turn, *target);
  follow_up(turn, *target, turn.now.steady, false);
}

void set_sign_in_due(const State& state, const TargetRecord& target, Time now, ChecksDue& due) {
  if (!target.sign_in) return;
  const SignInRecord& record = *target.sign_in;
  const Duration interval = target.policy->cadence.interval;
  const Persistence& broken = state.faults.tries(sign_in_subject(target.policy->name, SignInOutcome::broken));
  const Persistence& warning = state.faults.tries(sign_in_subject(target.policy->name, SignInOutcome::warning));
  const bool in_doubt = broken.wants_tries() || warning.wants_tries();
  const bool watched = record.doubted || broken.hurts() || warning.hurts();
  const Duration since = record.walk ? std::chrono::abs(now - record.walk->at) : Duration::max() / 2;
  due.sign_in =
      in_doubt || record.doubted || since + interval / 2 >= (watched ? 1 : intervals_between_walks) * interval;
  due.sign_in_age = in_doubt ? interval / 8 : watched ? interval * 8 / 10 : interval * 9 / 2;
  due.may_reuse_challenge = record.walk && worst_of(*record.walk) != record.walk->checks.data();
}

void accept_sign_in_warning(Turn& turn, TargetRecord& target) {
  // The next walk then counts as the first.
  target.baseline.sign_in.clear();
  save_baseline(turn, target);
  target.sign_in->doubted = true;
  turn.state.faults.drop(sign_in_subject(target.policy->name, SignInOutcome::warning), "The change was accepted");
}

}  // namespace mcpcanary::correlation
