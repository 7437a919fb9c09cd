#include "daemon/engine/status_board.hpp"

#include <spdlog/spdlog.h>

#include "diagnosis/rules/target_rules.hpp"

namespace mcpcanary {
namespace {

TokenOutcome outcome_of(const Trial& trial, const Evidence& evidence, const Verdict& verdict) {
  const Answer& answer = trial.last();
  if (answer.accepted()) return TokenOutcome::accepted;
  // A refusal may look like any other failure, which only the experiment can show.
  const auto& diagnosis = verdict.diagnosis();
  const bool token_to_blame = evidence.leading().last().accepted() || (diagnosis && concerns_tokens(diagnosis->cause));
  if (answer.refused() || (answer.suspect() && token_to_blame)) return TokenOutcome::refused;
  const auto& anonymous = evidence.usual_anonymous;
  const bool passed_guard = anonymous && !anonymous->accepted() && answer.step > anonymous->step;
  return answer.tool_failed() || passed_guard ? TokenOutcome::accepted : TokenOutcome::untested;
}

void describe_tokens(const Evidence& evidence, const Verdict& verdict, TargetStatus& status,
                     std::map<Reason, std::uint64_t>& all_rejections) {
  const Trial& leading = evidence.leading();
  status.token_problems = leading.problems;
  if (leading.active == false) status.token_problems.emplace_back("introspection says that it is not active");
  if (leading.key_status == KeyStatus::unpublished || leading.key_status == KeyStatus::removed_early) {
    status.token_problems.emplace_back("no published key verifies it");
  }
  status.introspection_refused = leading.introspection_refused;
  status.token_valid = leading.token ? std::optional(status.token_problems.empty()) : std::nullopt;
  status.unguarded = evidence.usual_anonymous && evidence.usual_anonymous->accepted();
  status.guarded_step =
      evidence.usual_anonymous && !status.unguarded ? std::optional(evidence.usual_anonymous->step) : std::nullopt;
  status.issuer = evidence.issuer;
  status.tokens.clear();
  status.witnesses = 0;
  status.witnesses_accepted = true;
  for (const Trial* trial : evidence.trials()) {
    if (!trial->token) continue;
    if (trial->first().reason && !trial->remembered) {
      ++status.rejections[*trial->first().reason];
      ++all_rejections[*trial->first().reason];
    }
    const bool witness = leading.token && !trial->token->same_signer(*leading.token);
    if (witness || trial == &leading)
      status.tokens.push_back({trial->token->kid, trial->token->alg, trial->token->expires_at, witness,
                               outcome_of(*trial, evidence, verdict)});
    if (!witness) continue;
    ++status.witnesses;
    const bool excused = trial->token->may_be_called_expired(evidence.now) || evidence.refusal_expected(*trial);
    status.witnesses_accepted &= excused || trial->last().accepted();
  }
}

void describe_verdict(const Evidence& evidence, const Verdict& verdict, TargetStatus& status) {
  const auto& diagnosis = verdict.diagnosis();
  const TargetState state = status.health.state;
  status.reason = diagnosis ? diagnosis->trial.main_answer().reason : evidence.leading().last().reason;
  // The standing fault of a probe says more than one try, such as its share.
  if (diagnosis && (!status.cause || !verdict.own)) {
    status.cause = diagnosis->cause;
    const auto& own = verdict.own ? verdict.own : verdict.notice;
    status.summary =
        own ? describe_failure(*own, evidence).summary : describe_shared_failure(*verdict.shared, evidence).headline;
  }
  status.brief_refusal = verdict.brief_refusal
                             ? std::make_shared<Finding>(describe_brief_refusal(brief_refusal_in(evidence), evidence))
                             : nullptr;
  const bool shut_out = verdict.state == TargetState::up && state == TargetState::down;
  const bool untested =
      verdict.state == TargetState::unknown || (verdict.state == TargetState::up && state == TargetState::unknown);
  status.success = untested ? std::nullopt : std::optional(!evidence.leading().last().failure && !shut_out);
  status.probed_at = evidence.now;
  ++status.probes;
  status.failures += verdict.state == TargetState::down || verdict.state == TargetState::degraded || shut_out ? 1 : 0;
}

/// The time since the last look counts for the health that it found. A gap in which the monitor was not probing counts
/// for one interval.
void add_time(Rollup& rollup, const TargetStatus& before, Time since, Time now,
              const std::vector<MaintenanceWindow>& windows) {
  const TargetState state = before.health.state;
  if (state == TargetState::unknown) return;
  const Cadence& cadence = before.settings->cadence;
  Duration passed = std::max<Duration>(now - since, 0s);
  if (passed > 2 * cadence.interval + 3 * cadence.timeout) passed = cadence.interval;
  if (rollup.empty()) rollup.start = now;
  const Time end = since + passed;
  const auto add_until = [&](Time until, bool planned) {
    const Duration length = std::min(until, end) - since;
    if (length <= 0s) return;
    TimeSpent time{.lost = std::chrono::round<Duration>(length * (1.0 - before.health.availability))};
    (state == TargetState::up ? time.up : state == TargetState::down ? time.down : time.degraded) = length;
    time.maintenance = planned ? length : 0s;
    time.lost_in_maintenance = planned ? time.lost : 0s;
    rollup.add({{since, since + length}, time});
    since += length;
  };
  for (const Period& window : maintenance_of(before.maintained(), windows, {since, end})) {
    add_until(window.since, false);
    add_until(window.until, true);
  }
  add_until(end, false);
}

void add_probe(Rollup& rollup, const TargetStatus& status, bool passed, double healthy_seconds) {
  const TargetState state = status.health.state;
  if (state == TargetState::unknown) return;
  if (rollup.empty()) rollup.start = *status.probed_at;
  ++(state == TargetState::up ? rollup.up : state == TargetState::down ? rollup.down : rollup.degraded);
  ++rollup.timed;
  if (state != TargetState::up) {
    // A quick refusal would flatter the latency.
    const bool no_reply = status.http_status == 0 && status.cause != Cause::timeout;
    if (!passed && (status.seconds <= healthy_seconds || no_reply)) return;
    ++rollup.slow_failures;
  }
  rollup.latency_sum += status.seconds;
  rollup.latency_max = std::max(rollup.latency_max, status.seconds);
  rollup.latency_counts.add(status.seconds);
  ++rollup.phased;
  for (const auto& [phase, seconds] : status.timings)
    rollup.phase_microseconds.at(static_cast<std::size_t>(phase)) += std::llround(seconds * 1e6);
}

/// The last run of a check that has been edited says nothing about it.
std::vector<CheckStatus> checks_after_reload(const TargetStatus& before, const TargetSettings& after) {
  std::vector<CheckStatus> checks(after.step_checks.size());
  for (std::size_t earlier = 0; earlier < before.checks.size(); ++earlier) {
    const StepCheck& check = *before.settings->step_checks[earlier];
    const std::size_t nth = std::ranges::find(after.checks, check.name, &CheckPolicy::name) - after.checks.begin();
    if (nth == checks.size()) continue;
    checks[nth] = before.checks[earlier];
    if (check != *after.step_checks[nth]) checks[nth].last_run.reset();
  }
  return checks;
}

}  // namespace

void StatusBoard::set_targets(const std::vector<std::shared_ptr<const TargetSettings>>& targets,
                              std::vector<MaintenanceWindow> windows) {
  windows_ = std::move(windows);
  auto earlier = std::exchange(entries_, {});
  order_.clear();
  for (const auto& target : targets) {
    auto known = earlier.extract(target->name);
    Entry& entry = known ? entries_.insert(std::move(known)).position->second : entries_[target->name];
    const auto status = entry.status ? std::make_shared<TargetStatus>(*entry.status) : std::make_shared<TargetStatus>();
    status->checks = checks_after_reload(*status, *target);
    if (!target->contract) status->contract.reset();
    status->settings = target;
    if (target->sign_in.empty()) status->sign_in.reset();
    if (target->traffic.empty()) status->traffic.reset();
    entry.status = status;
    order_.push_back(&entry);
  }
  for (const auto& [name, entry] : earlier) {
    if (!entry.unsaved.empty()) departed_.emplace_back(name, entry.unsaved);
  }
}

void StatusBoard::record(const Evidence& evidence, const Verdict& verdict, const mcp::Report& report,
                         std::optional<std::size_t> tools, std::shared_ptr<const ContractDiff> contract) {
  Entry& entry = entries_.at(evidence.target);
  const auto status = std::make_shared<TargetStatus>(*entry.status);
  describe_verdict(evidence, verdict, *status);
  describe_tokens(evidence, verdict, *status, rejections_);
  status->http_status = report.http_status;
  if (!report.protocol_version.empty()) {
    status->protocol_version = report.protocol_version;
    status->server = report.server;
  }
  if (tools) status->tools = tools;
  status->contract = status->settings->contract ? std::move(contract) : nullptr;
  if (report.resources) status->resources = static_cast<int>(*report.resources);
  if (report.prompts) status->prompts = static_cast<int>(*report.prompts);
  if (report.certificate) status->certificate_expiry = report.certificate->until;
  status->seconds = report.seconds;
  status->timings = report.timings;
  spdlog::debug("target {}: {} {}", evidence.target, name_of(verdict.state), status->summary);
  add_probe(entry.unsaved, *status, verdict.state == TargetState::up, entry.healthy_seconds);
  if (verdict.state == TargetState::up) entry.healthy_seconds = status->seconds;
  entry.status = status;
  remember(entry);
  ++probes_completed_;
}

void StatusBoard::record(const ShowHealth& shown, Time now) {
  Entry& entry = entries_.at(shown.target);
  add_time(entry.unsaved, *entry.status, std::exchange(entry.counted_until, now), now, windows_);
  const auto status = std::make_shared<TargetStatus>(*entry.status);
  status->health = shown.health;
  if (shown.why || shown.just_probed || !shown.health.is_failing()) {
    status->cause = shown.why ? std::optional(shown.why->first) : std::nullopt;
    status->summary = shown.why ? shown.why->second : "";
  }
  entry.status = status;
}

template <class Sample>
Sample& StatusBoard::add_sample(std::vector<Sample>& samples, Sample sample) const {
  const std::size_t most = std::clamp<std::size_t>(50'000 / entries_.size(), 1, 120);
  if (samples.size() >= most) samples.erase(samples.begin(), samples.end() - static_cast<std::ptrdiff_t>(most - 1));
  samples.reserve(most);
  return samples.emplace_back(sample);
}

void StatusBoard::remember(Entry& entry) const {
  const TargetStatus& status = *entry.status;
  ProbeSample& sample =
      add_sample(entry.recent.probes, {*status.probed_at, static_cast<float>(status.seconds), {}, status.health.state});
  for (const auto& [phase, seconds] : status.timings)
    sample.phases.at(static_cast<std::size_t>(phase)) = static_cast<float>(seconds);
}

RecentHistory StatusBoard::recent_history(const std::string& target) const {
  const auto entry = entries_.find(target);
  return entry == entries_.end() ? RecentHistory() : entry->second.recent;
}

void StatusBoard::record(const std::string& target, TrafficStatus traffic, Time now) {
  Entry& entry = entries_.at(target);
  if (const auto& counted = traffic.reading.traffic) {
    auto& samples = entry.recent.traffic;
    // The frequent readings after a removal would soon push out all that came before it.
    const bool crowded = samples.size() > 1 && samples.back().at - samples[samples.size() - 2].at <
                                                   entry.status->settings->cadence.interval / 2;
    if (crowded) samples.pop_back();
    add_sample(samples, {now, static_cast<float>(counted->refused), static_cast<float>(counted->total)});
  }
  const auto status = std::make_shared<TargetStatus>(*entry.status);
  status->traffic = std::make_shared<TrafficStatus>(std::move(traffic));
  entry.status = status;
}

void StatusBoard::record(const std::string& target, std::shared_ptr<const SignInWalk> walk) {
  Entry& entry = entries_.at(target);
  const auto status = std::make_shared<TargetStatus>(*entry.status);
  status->sign_in = std::move(walk);
  entry.status = status;
}

void StatusBoard::record(const std::string& target, std::shared_ptr<const CheckRun> run) {
  Entry& entry = entries_.at(target);
  const auto status = std::make_shared<TargetStatus>(*entry.status);
  const auto& checks = status->settings->checks;
  CheckStatus& check = status->checks.at(std::ranges::find(checks, run->check, &CheckPolicy::name) - checks.begin());
  check.runs += run->outcome() == StepOutcome::unknown ? 0 : 1;
  check.failures += run->outcome() == StepOutcome::failed ? 1 : 0;
  check.last_run = std::move(run);
  entry.status = status;
}

std::vector<std::shared_ptr<const TargetStatus>> StatusBoard::statuses() const {
  std::vector<std::shared_ptr<const TargetStatus>> statuses;
  statuses.reserve(order_.size());
  for (const Entry* entry : order_) statuses.push_back(entry->status);
  return statuses;
}

std::vector<std::pair<std::string, Rollup>> StatusBoard::take_rollups() {
  auto rollups = std::exchange(departed_, {});
  for (auto& [name, entry] : entries_) {
    if (!entry.unsaved.empty()) rollups.emplace_back(name, std::exchange(entry.unsaved, {}));
  }
  return rollups;
}

bool StatusBoard::all_probed() const {
  return std::all_of(order_.begin(), order_.end(), [](const Entry* entry) { return entry->status->probes > 0; });
}

}  // namespace mcpcanary
