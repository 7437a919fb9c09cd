#include "daemon/watch/target_watch.hpp"

#include "contract/compare.hpp"
#include "daemon/watch/experiment.hpp"
#include "daemon/watch/long_session.hpp"
#include "probes/oauth/forgeries.hpp"
#include "probes/refusal/answer.hpp"
#include "probes/refusal/forgery_trial.hpp"

namespace mcpcanary {
namespace {

void add_judgement(const mcp::Report& report, OtherEraTried& tried) {
  tried.objections = report.objections_in_words();
  if (report.failure && report.failure->rejected) {
    tried.rejection = tried.answer.detail;
  } else if (!report.flaws.fatal.empty()) {
    const auto& [tool, why] = *report.flaws.fatal.begin();
    tried.rejection = fmt::format("they reject the whole tool list, since in the tool {}, {}", tool, why);
  }
  // The greeting shows that the era is served. A tool that then fails is for the probes to report.
  if (!report.protocol_version.empty()) tried.answer.failure.reset();
}

/// Whether a probe failed because of the monitor's own state.
bool is_spoilt(const Answer& answer, const mcp::Report& report, const TargetPolicy& target, const ClockWatch& clock,
               Instant began) {
  const bool took_too_long = answer.unreachable || answer.timed_out() || answer.failure == Cause::assertion_failed;
  const bool kept_waiting = answer.timed_out() && *report.own_seconds > in_seconds(target.cadence.timeout) / 2;
  return answer.overload || kept_waiting || (took_too_long && clock.disturbed_since(began));
}

/// Null unless the target has a contract, and the probe got as far as its lists.
Task<std::shared_ptr<const ContractDiff>> compare_with_contract(const ProbeBinding& binding, mcp::Report& report) {
  if (!binding.target->contract || !report.tools) co_return nullptr;
  contract::Contract offer{report.tools, std::move(report.other_items)};
  std::function<ContractDiff()> job = [promised = binding.target->contract, offer = std::move(offer),
                                       secrets = report.secrets] {
    return contract::abridged(contract::compare(*promised, offer, secrets));
  };
  ContractDiff diff = co_await binding.reader->work_out(std::move(job));
  if (diff.problem.empty()) diff.problem = report.offer_problem;
  co_return std::make_shared<ContractDiff>(std::move(diff));
}

}  // namespace

TargetWatch::TargetWatch(const Ports& ports, ProbeBinding binding)
    : ports_(ports),
      binding_(std::make_shared<ProbeBinding>(std::move(binding))),
      position_(ports.scheduler.new_position()),
      scheduled_(ports.http.loop()),
      triggered_(ports.http.loop()) {
  const Instant first = ports_.scheduler.next_unscheduled();
  triggered_.set(first, [this, first] { start(first, Kind::scheduled); });
  schedule(first + binding_->target->cadence.interval / 2);
  bind_checks(false);
}

void TargetWatch::bind_checks(bool of_another_server) {
  if (!checks_ && !binding_->target->checks.empty())
    checks_ = std::make_shared<CheckWatch>(ports_.http, ports_.scheduler, ports_.clock, ports_.observer);
  if (checks_) checks_->bind(binding_, of_another_server);
}

void TargetWatch::run_check_soon(const std::string& check, Instant due) {
  if (checks_) checks_->run_soon(check, due);
}

void TargetWatch::rebind(ProbeBinding binding, bool of_another_server) {
  const auto earlier = std::exchange(binding_, std::make_shared<ProbeBinding>(std::move(binding)));
  if (earlier->target->cadence.interval != binding_->target->cadence.interval) schedule(steady_now());
  bind_checks(of_another_server);
  if (!of_another_server) return;
  ++generation_;
  last_audit_.reset();
  probe_soon();
}

void TargetWatch::stop() {
  stopped_ = true;
  ++generation_;
  if (checks_) checks_->stop();
  scheduled_.cancel();
  triggered_.cancel();
}

void TargetWatch::schedule(Instant after) {
  const Instant due = ports_.scheduler.next_on_schedule(position_, binding_->target->cadence.interval, after);
  scheduled_.set(due, [this, due] {
    schedule(steady_now());
    start(due, Kind::scheduled);
  });
}

void TargetWatch::probe_soon() {
  if (stopped_ || (triggered_.is_set() && !following_up_)) return;
  following_up_ = false;
  const Instant due = ports_.scheduler.next_unscheduled();
  triggered_.set(due, [this, due] { start(due, Kind::triggered); });
}

void TargetWatch::follow_up(Instant due, bool risks_refusal) {
  if (stopped_ || (triggered_.is_set() && !following_up_)) return;
  following_up_ = true;
  // The probe that asks for it has yet to end.
  due = std::max(due, steady_now() + binding_->target->cadence.interval / 100);
  triggered_.set(due, [this, due, risks_refusal] {
    const bool may_be_banned = risks_refusal && binding_->refusals->room(binding_->target->cadence.interval, due) < 2;
    if (!may_be_banned) start(due, Kind::follow_up);
  });
}

void TargetWatch::start(Instant due, Kind kind) {
  if (probing_) {
    triggered_meanwhile_ |= kind == Kind::triggered;
    return;
  }
  Semaphore::Permit extra = kind == Kind::follow_up ? ports_.scheduler.admit_extra_try() : nullptr;
  if (kind == Kind::follow_up && !extra) return;
  if (std::exchange(following_up_, false)) triggered_.cancel();
  probing_ = true;
  ports_.http.loop().spawn(run_probe(due, kind, std::move(extra)), shared_from_this());
}

Task<> TargetWatch::run_probe(Instant due, Kind kind, [[maybe_unused]] Semaphore::Permit extra) {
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
  bool pointless = generation == generation_ && binding->would_only_be_refused();
  if (pointless)
    pointless = co_await http::connects(ports_.http, *binding->target->transport, binding->target->url,
                                        binding->target->cadence.timeout);
  // Thousands may be waiting above, so the probe's large frame is made only now.
  if (generation == generation_ && pointless) ports_.observer.observe(ProbeSkipped{binding->target->name});
  if (generation == generation_ && !pointless) co_await probe(binding, place, due, kind);
  if (std::exchange(triggered_meanwhile_, false)) probe_soon();
}

Task<> TargetWatch::probe(std::shared_ptr<const ProbeBinding> binding, Semaphore::Permit& place, Instant due,
                          Kind kind) {
  const std::uint64_t generation = generation_;
  const Instant began = steady_now();
  ports_.scheduler.note_start(due);

  Experiment experiment(ports_.http, *binding, ports_.observer, ports_.scheduler, place);
  co_await experiment.run();
  if (generation != generation_) co_return;
  const Trial& leading = experiment.evidence().leading();
  if (is_spoilt(leading.first(), experiment.report(), *binding->target, ports_.clock, began)) {
    ports_.scheduler.note_discarded();
    co_return;
  }
  const bool works = leading.last().accepted();
  const oauth::TokenPointer good = experiment.token_of(leading);
  const ChecksDue checks = experiment.evidence().due;
  // A server that fails anyway has an incident for that, and shows nothing about sign-in.
  const bool walks = checks.sign_in && (works || leading.last().refused());
  const bool only_signs_in = binding->target->only_signs_in();
  const bool listed = works && experiment.report().tools;
  const bool modern = experiment.report().modern;
  const bool has_session = !modern && experiment.report().has_session && !experiment.report().failure;
  if (walks && only_signs_in)
    co_await ports_.scheduler.wait_aside(place, walk_sign_in(*binding, experiment.report(), checks.sign_in_age));
  const Answer last = leading.last();
  ProbeFinished finished{std::move(experiment.evidence()), began};
  finished.contract = co_await compare_with_contract(*binding, experiment.report());
  if (generation != generation_) co_return;
  ports_.observer.probe_finished(std::move(finished), std::move(experiment.report()));
  if (checks_) checks_->note_probe(last);
  if (walks && !only_signs_in && !std::exchange(walking_, true)) {
    const bool just_challenged = experiment.whole_anonymous_probe() != nullptr;
    if (just_challenged) challenge_ = std::move(experiment.whole_anonymous_probe());
    ports_.http.loop().spawn(challenge_and_walk(binding, checks, just_challenged), shared_from_this());
  }
  if (works && kind != Kind::follow_up) co_await check_enforcement(*binding, good);
  if (has_session && good && kind == Kind::scheduled && !binding->target->single_pass)
    co_await keep_long_session(*binding, good);
  const bool era_due = listed && kind == Kind::scheduled && (modern ? checks.legacy : checks.modern);
  if (era_due && generation == generation_ && !std::exchange(trying_era_, true))
    ports_.http.loop().spawn(try_other_era(binding, good, !modern), shared_from_this());
}

Task<> TargetWatch::keep_long_session(const ProbeBinding& binding, oauth::TokenPointer good) {
  const std::uint64_t generation = generation_;
  auto continued = co_await tend_long_session(ports_.http, binding, std::move(good));
  if (continued && generation == generation_) ports_.observer.observe(std::move(*continued));
}

Task<> TargetWatch::challenge_and_walk(std::shared_ptr<const ProbeBinding> binding, ChecksDue checks,
                                       bool just_challenged) {
  const ClearOnExit walking(walking_);
  const std::uint64_t generation = generation_;
  // Each challenge is a refusal, so the last one stands in while there have been several lately.
  const int room = binding->refusals->room(binding->target->cadence.interval, steady_now());
  const bool can_wait = challenge_ && room < (checks.may_reuse_challenge ? 3 : 2);
  if (can_wait && !checks.may_reuse_challenge) co_return;
  if (!can_wait && !just_challenged) {
    const auto place = co_await ports_.scheduler.admit(mcp::Volume::small);
    const mcp::Plan plan{.assertions = false};
    auto anonymous = co_await binding->present(ports_.http, Secret(), plan, true);
    binding->count_refusals(anonymous, read_answer(anonymous));
    challenge_ = std::make_unique<mcp::Report>(std::move(anonymous));
  }
  if (generation == generation_) co_await walk_sign_in(*binding, *challenge_, checks.sign_in_age);
  if (generation != generation_ || !read_answer(*challenge_).counts_toward_a_ban()) challenge_.reset();
}

Task<> TargetWatch::walk_sign_in(const ProbeBinding& binding, const mcp::Report& anonymous, Duration most_age) {
  // A reload may have turned it on while this probe ran.
  if (!binding.target->sign_in_client) co_return;
  const std::uint64_t generation = generation_;
  const Instant began = steady_now();
  SignInWalked walked{.target = binding.target->name};
  walked.walk = co_await ports_.walker.walk(binding.target, anonymous, most_age);
  const bool own_trouble =
      ports_.clock.disturbed_since(began) && std::ranges::any_of(walked.walk.checks, &SignInCheck::outage);
  if (generation == generation_ && !own_trouble) ports_.observer.observe(std::move(walked));
}

Task<> TargetWatch::try_other_era(std::shared_ptr<const ProbeBinding> bound, oauth::TokenPointer good, bool modern) {
  const ClearOnExit trying(trying_era_);
  const ProbeBinding& binding = *bound;
  const std::uint64_t generation = generation_;
  if (binding.refusals->room(binding.target->cadence.interval, steady_now()) == 0) co_return;
  const auto admitted = co_await ports_.scheduler.admit(binding.continuity->memory.volume);
  if (generation != generation_) co_return;
  const Secret token = good ? good->value : Secret();
  // The probes move to the newer era if it works. In the older one, which most clients use, every reply is judged.
  const mcp::Plan other{.until = modern ? Step::listing : Step::call,
                        .assertions = false,
                        .only_in = modern ? mcp::Era::modern : mcp::Era::streamable};
  const auto report = co_await binding.present(ports_.http, token, other, true);
  OtherEraTried tried{binding.target->name, modern, read_answer(report)};
  binding.count_refusals(report, tried.answer);
  if (!modern) add_judgement(report, tried);
  if (!report.failure && modern) binding.continuity->memory.era = mcp::Era::modern;
  if (tried.answer.failure && tried.rejection.empty()) {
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
