#include "daemon/watch/target_watch.hpp"

#include <spdlog/spdlog.h>

#include "base/text.hpp"
#include "probes/diagnosis/forgeries.hpp"

namespace mcpcanary {
namespace {

void describe_tokens(const Evidence& evidence, TargetStatus& status) {
  const Trial& leading = evidence.leading();
  status.token_problems = leading.problems;
  if (leading.active == false) status.token_problems.emplace_back("introspection says that it is not active");
  if (leading.standing == Standing::unpublished || leading.standing == Standing::removed_early) {
    status.token_problems.emplace_back("no published key verifies it");
  }
  status.token_valid = leading.token ? std::optional(status.token_problems.empty()) : std::nullopt;
  status.witnesses = 0;
  status.witnesses_accepted = true;
  for (const Trial* trial : evidence.trials()) {
    if (!trial->token) continue;
    if (trial->first().reason) ++status.rejections[*trial->first().reason];
    if (!leading.token || trial->token->same_signer(*leading.token)) continue;
    ++status.witnesses;
    const bool excused = trial->token->fading(evidence.now) || trial->standing == Standing::compromised;
    status.witnesses_accepted &= excused || trial->last().accepted();
  }
}

}  // namespace

TargetWatch::TargetWatch(Services services, ProbeLane& lane, KnownTools tools)
    : services_(services),
      lane_(lane),
      rig_{services.http},
      reporter_(services, std::move(tools)),
      status_(std::make_shared<TargetStatus>()),
      position_(lane.targets_started++),
      scheduled_(services.loop),
      triggered_(services.loop) {}

void TargetWatch::configure(std::shared_ptr<const TargetSettings> settings, std::shared_ptr<IssuerWatch> issuer,
                            std::shared_ptr<TokenSlot> slot) {
  const auto earlier = std::exchange(rig_.target, std::move(settings));
  reporter_.configure(rig_.target, issuer);
  rig_.issuer = std::move(issuer);
  rig_.slot = std::move(slot);
  rig_.kept_connection.reset();
  auto status = std::make_shared<TargetStatus>(*status_);
  status->settings = rig_.target;
  status_ = status;

  if (!earlier) {
    const Instant first = lane_.pacer.next(steady_now());
    triggered_.set(first, [this, first] { start(first, true); });
    schedule(first + rig_.target->cadence.interval / 2);
  } else if (earlier->cadence.interval != rig_.target->cadence.interval) {
    schedule(steady_now());
  }
  if (earlier && earlier->url != rig_.target->url) {
    rig_.memory = {};
    probe_soon();
  }
}

void TargetWatch::stop() {
  stopped_ = true;
  scheduled_.cancel();
  triggered_.cancel();
}

void TargetWatch::schedule(Instant after) {
  const Duration interval = rig_.target->cadence.interval;
  const Instant due = next_on_grid(lane_.started + phase_of(position_, interval), interval, after);
  scheduled_.set(due, [this, due] {
    schedule(steady_now());
    start(due, true);
  });
}

void TargetWatch::probe_soon() {
  if (stopped_ || triggered_.is_set()) return;
  const Instant due = lane_.pacer.next(steady_now());
  triggered_.set(due, [this, due] { start(due, false); });
}

void TargetWatch::start(Instant due, bool scheduled) {
  if (std::exchange(probing_, true)) {
    again_ |= !scheduled;
    owed_count_ |= scheduled;
    return;
  }
  // A failure counts once an interval, so two probes close together cannot make an outage of a blip.
  const bool counts = (scheduled || owed_count_) && due - last_counted_ >= rig_.target->cadence.interval * 9 / 10;
  owed_count_ = false;
  if (counts) last_counted_ = due;
  services_.loop.spawn(probe(due, counts), shared_from_this());
}

Task<> TargetWatch::probe(Instant due, bool scheduled) {
  const ClearOnExit probing(probing_);
  const auto slot = rig_.slot;
  const Instant began = steady_now();
  if (slot) co_await slot->prepare();
  // Waiting for a token is the issuer's delay, not the scheduler's.
  due += steady_now() - began;
  const auto admitted = co_await lane_.admission.acquire();
  if (stopped_ || slot != rig_.slot) co_return;
  const Instant admitted_at = steady_now();
  lane_.lag[0] = std::max(lane_.lag[0], in_seconds(admitted_at - due));

  Evidence history = reporter_.history();
  history.static_token = slot && !slot->source().settings().mints();
  Experiment experiment(rig_, std::move(history));
  co_await experiment.run();
  if (stopped_ || slot != rig_.slot) co_return;
  const Evidence& evidence = experiment.evidence();
  const Verdict verdict = diagnose(evidence);

  const Answer& answer = evidence.leading().first();
  const bool took_too_long =
      answer.unreachable || answer.failure == Cause::timeout || answer.failure == Cause::assertion_failed;
  if (answer.overload || (took_too_long && services_.clock.disturbed_since(admitted_at))) {
    ++lane_.discarded;
    co_return;
  }
  reporter_.report(verdict, evidence, scheduled);
  if (rig_.issuer) rig_.issuer->probe_finished(evidence.target, admitted_at);
  if (verdict.shared && verdict.shared->cause == Cause::token_revoked)
    slot->held().drop_witness(verdict.shared->trial.token);
  if (evidence.leading().last().accepted()) co_await check_enforcement(evidence);
  if (stopped_) co_return;
  publish(verdict, evidence, experiment.report());
  reporter_.report_certificate(experiment.report().certificate_expiry);
  if (auto& tools = experiment.report().tools) reporter_.report_tools(std::move(*tools), status_->protocol_version);
  ++lane_.completed;
  if (std::exchange(again_, false)) probe_soon();
}

Task<> TargetWatch::check_enforcement(const Evidence& evidence) {
  const auto settings = rig_.target;
  const Trial& good = evidence.leading();
  const mcp::Plan listing{mcp::Step::listing, false};
  const bool auditing = settings->audit_interval && good.token && steady_now() >= next_audit_;
  if (!auditing && (!settings->expect_auth || audit_failed_)) co_return;

  std::vector<Forgery> forgeries(1, no_token_forgery());
  if (auditing) {
    next_audit_ = steady_now() + *settings->audit_interval;
    forgeries = forge_from(*good.token, rig_.issuer->keys()->ledger());
  }
  std::vector<std::string> let_in;
  for (const Forgery& forgery : forgeries) {
    if (!forgery.token) continue;
    const auto report = co_await rig_.ask(*forgery.token, listing, true);
    if (stopped_) co_return;
    const Answer answer = read_answer(report);
    if (answer.accepted()) let_in.push_back(forgery.how);
    // A server that has stopped answering has not been shown to refuse anything.
    if (!answer.accepted() && !answer.suspect() && let_in.empty() && answer.status == 0) co_return;
  }
  audit_failed_ = auditing && !let_in.empty();
  reporter_.report_enforcement(join(let_in, ", or "), auditing);
}

void TargetWatch::publish(const Verdict& verdict, const Evidence& evidence, const mcp::Report& report) {
  auto status = std::make_shared<TargetStatus>(*status_);
  const auto& ruling = verdict.ruling();
  const bool failed = verdict.state == TargetState::down || verdict.state == TargetState::degraded;
  status->state = verdict.state;
  status->cause = ruling ? std::optional(ruling->cause) : std::nullopt;
  status->reason = ruling ? ruling->trial.complaint().reason : evidence.leading().last().reason;
  status->summary.clear();
  if (verdict.shared) status->summary = describe_victim(*verdict.shared, evidence).headline;
  if (verdict.own) status->summary = describe_failure(*verdict.own, evidence).summary;
  status->success =
      verdict.state == TargetState::unknown ? std::nullopt : std::optional(!evidence.leading().last().failure);
  describe_tokens(evidence, *status);
  status->http_status = report.http_status;
  if (!report.protocol_version.empty()) {
    status->protocol_version = report.protocol_version;
    status->server = report.server;
  }
  if (report.tools) status->tools = report.tools->size();
  if (report.certificate_expiry) status->certificate_expiry = report.certificate_expiry;
  status->seconds = report.seconds;
  status->timings = report.timings;
  status->probed_at = evidence.now;
  if (verdict.state == TargetState::up) status->healthy_at = evidence.now;
  ++status->probes;
  status->failures += failed ? 1 : 0;
  spdlog::debug("target {}: {} {}", evidence.target, name_of(verdict.state), status->summary);
  status_ = status;

  if (verdict.state == TargetState::unknown) return;
  if (rollup_.probes() == 0) rollup_.start = evidence.now;
  ++(verdict.state == TargetState::up     ? rollup_.up
     : verdict.state == TargetState::down ? rollup_.down
                                          : rollup_.degraded);
  if (failed) return;
  rollup_.latency_sum += report.seconds;
  rollup_.latency_max = std::max(rollup_.latency_max, report.seconds);
}

}  // namespace mcpcanary
