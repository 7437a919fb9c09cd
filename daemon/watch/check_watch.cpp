#include "daemon/watch/check_watch.hpp"

#include "probes/refusal/answer.hpp"
#include "probes/steps/runner.hpp"

namespace mcpcanary {
namespace {

/// Whether the server is up, even if the tool that its probes call is broken.
bool shows_service(const TargetPolicy& target, const Answer& answer) {
  return answer.accepted() || answer.tool_failed() || (target.only_signs_in() && answer.refused());
}

}  // namespace

void CheckWatch::bind(std::shared_ptr<const ProbeBinding> binding, bool of_another_server) {
  const std::vector<Entry> earlier = std::exchange(entries_, {});
  binding_ = std::move(binding);
  if (of_another_server) serves_.reset();
  for (const auto& check : binding_->target->step_checks) {
    const auto same = std::ranges::find_if(earlier, [&](const Entry& entry) { return *entry.check == *check; });
    // An entry is known by its pointer, so that a run in flight counts only for what it was a run of.
    const bool is_new = same == earlier.end() || of_another_server;
    entries_.push_back(is_new ? Entry{check, steady_now()} : *same);
    // The reload must be over before anything is observed.
    if (is_new) timer_.set_in(0ms, [this] { start_next(); });
  }
}

void CheckWatch::note_probe(const Answer& answer) {
  serves_ = shows_service(*binding_->target, answer);
  start_next();
}

void CheckWatch::run_soon(const std::string& check, Instant due) {
  if (binding_->target->single_pass) return;
  for (Entry& entry : entries_) {
    if (entry.check->name == check) entry.due = std::min(entry.due, due);
  }
}

void CheckWatch::stop() {
  entries_.clear();
  timer_.cancel();
}

bool CheckWatch::is_current(const std::shared_ptr<const StepCheck>& check) const {
  return std::ranges::count(entries_, check, &Entry::check) > 0;
}

void CheckWatch::start_next() {
  if (running_ || !serves_) return;
  const Instant now = steady_now();
  Entry* next = nullptr;
  for (Entry& entry : entries_) {
    if (*serves_ || entry.due > now) {
      if (next == nullptr || entry.due < next->due) next = &entry;
    } else if (!std::exchange(entry.skipped, true)) {
      const auto run = std::make_shared<CheckRun>(steps::run_not_begun(*entry.check, "the target's probe fails"));
      observer_.observe(CheckRan{binding_->target->name, run, now});
    }
  }
  if (next == nullptr) return;
  if (next->due > now) return timer_.set(next->due, [this] { start_next(); });
  const TargetSettings& target = *binding_->target;
  running_ = true;
  next->skipped = false;
  next->due = now + (target.single_pass ? one_day : next->check->every.value_or(target.cadence.interval));
  http_.loop().spawn(run(binding_, next->check, binding_->tokens_of_checks.at(next - entries_.data())),
                     shared_from_this());
}

Task<> CheckWatch::run(std::shared_ptr<const ProbeBinding> binding, std::shared_ptr<const StepCheck> check,
                       TokenSource tokens) {
  {
    const ClearOnExit running(running_);
    const Instant began = steady_now();
    if (tokens.supply) co_await tokens.supply->prepare(tokens.slot);
    const auto place = co_await scheduler_.admit(binding->continuity->memory.volume);
    const oauth::TokenPointer token = tokens.supply ? tokens.supply->presentable(*tokens.slot) : nullptr;
    const auto run = std::make_shared<CheckRun>();
    if (tokens.supply && !token) {
      *run =
          steps::run_not_begun(*check, "the credential " + tokens.supply->binding().settings->name + " has no token");
      run_soon(check->name, began + binding->target->cadence.interval);
    } else if (is_current(check)) {
      *run = co_await take_steps(*binding, check, tokens, token);
    }
    if (is_current(check)) observer_.observe(CheckRan{binding->target->name, run, began});
  }
  start_next();
}

Task<CheckRun> CheckWatch::take_steps(const ProbeBinding& binding, std::shared_ptr<const StepCheck> check,
                                      TokenSource tokens, oauth::TokenPointer token) {
  const TargetSettings& target = *binding.target;
  const Instant began = steady_now();
  http::Connection connection(http_, *target.transport);
  http::SecretFields authorization = tokens.authorization(token ? token->value : Secret());
  steps::Ran ran = co_await steps::run_check(connection, *binding.reader, target, check, binding.continuity->memory.era,
                                             std::move(authorization));
  binding.count_requests(connection);
  // A refusal that a step expects is the operator's choice, and must not use up what the experiments need.
  if (ran.answer && ran.answer->counts_toward_a_ban()) binding.refusals->spend(target.cadence.interval, steady_now());
  CheckRun& run = ran.run;
  const bool is_about_time = run.cause == Cause::timeout || ran.too_slow;
  if ((ran.answer && ran.answer->overload) || (is_about_time && clock_.disturbed_since(began))) {
    run.doubt = "the monitor itself was held up";
  } else if (ran.answer) {
    run.doubt = co_await reason_to_doubt(binding, *ran.answer, tokens.slot == binding.slot);
  }
  if (!run.doubt.empty()) run.steps.at(run.last_step() - run.steps.data()).outcome = StepOutcome::unknown;
  if (token && tokens.slot != binding.slot && !target.single_pass)
    co_await tend_token(tokens, token, ran.token_refused);
  co_return std::move(run);
}

// No experiment replaces a dead token of a credential that only checks use.
Task<> CheckWatch::tend_token(TokenSource tokens, oauth::TokenPointer token, bool refused) {
  std::string& accepted = accepted_tokens_[tokens.slot->credential];
  if (!refused) {
    accepted = token->id;
    co_return;
  }
  const bool worked_before = std::exchange(accepted, "") == token->id;
  co_await tokens.supply->replacement_for(tokens.slot, token, worked_before, binding_->target->cadence.interval / 4);
}

Task<std::string> CheckWatch::reason_to_doubt(const ProbeBinding& binding, Answer answer, bool has_probes_token) {
  if (answer.tool_failed()) co_return "";
  if (answer.throttled) co_return "the server limits the monitor's rate: " + answer.detail;
  // Up to its first step, it has sent nothing that a probe does not.
  if (answer.step != Step::call && has_probes_token) co_return "its session did not begin: " + answer.detail;
  const oauth::TokenPointer token = binding.supply ? binding.supply->presentable(*binding.slot) : nullptr;
  const Secret value = token ? token->value : Secret();
  const mcp::Plan plan{.assertions = false};
  const auto report = co_await binding.present(http_, value, plan, true);
  const Answer control = read_answer(report);
  binding.count_refusals(report, control);
  co_return shows_service(*binding.target, control) ? "" : "the whole server fails: " + control.detail;
}

}  // namespace mcpcanary
