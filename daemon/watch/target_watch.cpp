#include "daemon/watch/target_watch.hpp"

#include "daemon/watch/experiment.hpp"
#include "probes/oauth/forgeries.hpp"
#include "probes/refusal/answer.hpp"
#include "probes/refusal/forgery_trial.hpp"

namespace mcpcanary {

TargetWatch::TargetWatch(const Ports& ports, ProbeBinding binding)
    : ports_(ports),
      binding_(std::make_shared<ProbeBinding>(std::move(binding))),
      position_(ports.scheduler.new_position()),
      scheduled_(ports.http.loop()),
      triggered_(ports.http.loop()) {
  const Instant first = ports_.scheduler.next_unscheduled();
  triggered_.set(first, [this, first] { start(first, true); });
  schedule(first + binding_->target->cadence.interval / 2);
}

void TargetWatch::rebind(ProbeBinding binding, bool of_another_server) {
  const auto earlier = std::exchange(binding_, std::make_shared<ProbeBinding>(std::move(binding)));
  if (earlier->target->cadence.interval != binding_->target->cadence.interval) schedule(steady_now());
  if (!of_another_server) return;
  ++generation_;
  last_audit_.reset();
  probe_soon();
}

void TargetWatch::stop() {
  stopped_ = true;
  ++generation_;
  scheduled_.cancel();
  triggered_.cancel();
}

void TargetWatch::schedule(Instant after) {
  const Instant due = ports_.scheduler.next_on_schedule(position_, binding_->target->cadence.interval, after);
  scheduled_.set(due, [this, due] {
    schedule(steady_now());
    start(due, true);
  });
}

void TargetWatch::probe_soon() {
  if (stopped_ || triggered_.is_set()) return;
  const Instant due = ports_.scheduler.next_unscheduled();
  triggered_.set(due, [this, due] { start(due, false); });
}

void TargetWatch::start(Instant due, bool scheduled) {
  if (std::exchange(probing_, true)) {
    (scheduled ? scheduled_meanwhile_ : triggered_meanwhile_) = true;
    return;
  }
  // A failure counts once an interval, so two probes close together cannot turn a brief failure into an incident.
  const bool counts = (std::exchange(scheduled_meanwhile_, false) || scheduled) &&
                      due - last_counted_ >= binding_->target->cadence.interval * 9 / 10;
  if (counts) last_counted_ = due;
  ports_.http.loop().spawn(run_probe(due, counts), shared_from_this());
}

Task<> TargetWatch::run_probe(Instant due, bool scheduled) {
  const ClearOnExit probing(probing_);
  const Instant asked_at = steady_now();
  const std::shared_ptr<const ProbeBinding> binding = binding_;
  const std::uint64_t generation = generation_;
  Semaphore::Permit turn;
  if (binding->supply && binding->supply->has_backlog()) turn = co_await binding->supply->turn_during_backlog();
  if (binding->supply && generation == generation_) co_await binding->supply->prepare(binding->slot);
  // Waiting for a token is the issuer's delay, not the scheduler's.
  due += steady_now() - asked_at;
  auto place = co_await ports_.scheduler.admit(binding->continuity->memory.volume);
  // Thousands may be waiting above, so the probe's large frame is made only now.
  if (generation == generation_) co_await probe(binding, place, due, scheduled);
  // A triggered probe does not count, so it must not take the place of the scheduled one.
  if (std::exchange(triggered_meanwhile_, false) || (scheduled_meanwhile_ && !scheduled)) probe_soon();
}

Task<> TargetWatch::probe(std::shared_ptr<const ProbeBinding> binding, Semaphore::Permit& place, Instant due,
                          bool scheduled) {
  const std::uint64_t generation = generation_;
  const Instant began = steady_now();
  ports_.scheduler.note_start(due);

  Experiment experiment(ports_.http, *binding, ports_.observer, ports_.scheduler, place);
  co_await experiment.run();
  if (generation != generation_) co_return;
  const Trial& leading = experiment.evidence().leading();
  const Answer& answer = leading.first();
  const bool took_too_long =
      answer.unreachable || answer.failure == Cause::timeout || answer.failure == Cause::assertion_failed;
  const bool kept_waiting = answer.failure == Cause::timeout &&
                            *experiment.report().own_seconds > in_seconds(binding->target->cadence.timeout) / 2;
  if (answer.overload || kept_waiting || (took_too_long && ports_.clock.disturbed_since(began))) {
    ports_.scheduler.note_discarded();
    co_return;
  }
  const bool works = leading.last().accepted();
  const oauth::TokenPointer good = experiment.token_of(leading);
  const ChecksDue checks = experiment.evidence().due;
  // A server that fails anyway has an incident for that, and shows nothing about sign-in.
  const bool walks = checks.sign_in && (works || leading.last().refused());
  // Only failures need to lie apart, so the first probe's success must not delay the count of the next.
  if (scheduled && !walks && leading.always(&Answer::accepted) && !leading.first().failure) last_counted_ = long_ago;
  const bool only_signs_in = binding->target->only_signs_in();
  const bool listed = works && experiment.report().tools;
  const bool modern = experiment.report().modern;
  if (walks && only_signs_in)
    co_await ports_.scheduler.wait_aside(place,
                                         walk_sign_in(*binding, experiment.report(), checks.fresh_sign_in, scheduled));
  if (generation != generation_) co_return;
  ProbeFinished finished{std::move(experiment.evidence()), began, scheduled};
  ports_.observer.probe_finished(std::move(finished), std::move(experiment.report()));
  if (walks && !only_signs_in && !std::exchange(walking_, true))
    ports_.http.loop().spawn(challenge_and_walk(binding, checks.fresh_sign_in, scheduled), shared_from_this());
  if (works) co_await check_enforcement(*binding, good);
  const bool era_due = listed && scheduled && (modern ? checks.legacy : checks.modern);
  if (era_due && generation == generation_ && !std::exchange(trying_era_, true))
    ports_.http.loop().spawn(try_other_era(binding, good, !modern), shared_from_this());
}

Task<> TargetWatch::challenge_and_walk(std::shared_ptr<const ProbeBinding> binding, bool fresh, bool scheduled) {
  const ClearOnExit walking(walking_);
  const std::uint64_t generation = generation_;
  auto place = co_await ports_.scheduler.admit(mcp::Volume::small);
  const mcp::Plan plan{.assertions = false};
  const auto anonymous = co_await binding->present(ports_.http, Secret(), plan, true);
  binding->count_refusals(anonymous, read_answer(anonymous));
  place.reset();
  if (generation == generation_) co_await walk_sign_in(*binding, anonymous, fresh, scheduled);
}

Task<> TargetWatch::walk_sign_in(const ProbeBinding& binding, const mcp::Report& anonymous, bool fresh,
                                 bool scheduled) {
  // A reload may have turned it on while this probe ran.
  if (!binding.target->sign_in_client) co_return;
  const std::uint64_t generation = generation_;
  const Instant began = steady_now();
  SignInWalked walked{.target = binding.target->name, .scheduled = scheduled};
  walked.walk = co_await ports_.walker.walk(binding.target, anonymous, fresh);
  const auto& checks = walked.walk.checks;
  const bool own_trouble = ports_.clock.disturbed_since(began) &&
                           std::any_of(checks.begin(), checks.end(), std::mem_fn(&SignInCheck::outage));
  if (generation == generation_ && !own_trouble) ports_.observer.observe(std::move(walked));
}

Task<> TargetWatch::try_other_era(std::shared_ptr<const ProbeBinding> bound, oauth::TokenPointer good, bool modern) {
  const ClearOnExit trying(trying_era_);
  const ProbeBinding& binding = *bound;
  const std::uint64_t generation = generation_;
  if (binding.refusals->room(binding.target->cadence.interval, steady_now()) == 0) co_return;
  const auto admitted =
      co_await ports_.scheduler.admit(modern ? binding.continuity->memory.volume : mcp::Volume::small);
  if (generation != generation_) co_return;
  const Secret token = good ? good->value : Secret();
  // The probes move to the newer era if it works, so that is tried further than its greeting.
  const mcp::Plan other{.until = modern ? Step::listing : Step::greeting,
                        .assertions = false,
                        .only_in = modern ? mcp::Era::modern : mcp::Era::streamable};
  const auto report = co_await binding.present(ports_.http, token, other, true);
  OtherEraTried tried{binding.target->name, modern, read_answer(report)};
  binding.count_refusals(report, tried.answer);
  if (!report.failure && modern) binding.continuity->memory.era = mcp::Era::modern;
  if (report.failure) {
    const mcp::Plan usual{Step::greeting, false};
    const auto control = co_await binding.present(ports_.http, token, usual, true);
    tried.control_passed = !control.failure && control.modern != modern;
  }
  if (generation == generation_) ports_.observer.observe(std::move(tried));
}

Task<> TargetWatch::check_enforcement(const ProbeBinding& binding, oauth::TokenPointer good) {
  const std::uint64_t generation = generation_;
  const TargetSettings& target = *binding.target;
  const bool audit =
      target.audit_interval && good && (!last_audit_ || steady_now() >= *last_audit_ + *target.audit_interval);
  if (!audit && !target.expect_auth) co_return;
  std::vector<Forgery> forgeries(1, no_token_forgery());
  if (audit) {
    last_audit_ = steady_now();
    forgeries = forge_from(*good, ledger_of(ports_.keys, binding.supply->binding().issuer));
  }
  const ListTools list_tools = [&](Secret token) {
    return binding.present(ports_.http, std::move(token), {Step::listing, false}, true);
  };
  EnforcementChecked check{target.name, audit};
  for (const Forgery& forgery : forgeries) {
    if (!forgery.token) continue;
    const ForgeryTrial trial = co_await try_forgery(list_tools, *forgery.token, good.get());
    if (generation != generation_) co_return;
    check.attempts.push_back({forgery.how, !forgery.token->empty(), trial.outcome});
    // A server that has stopped answering would make each of the rest wait for the timeout.
    if (trial.outcome == Enforcement::no_evidence && trial.answer.status == 0) break;
  }
  ports_.observer.observe(std::move(check));
}

}  // namespace mcpcanary
