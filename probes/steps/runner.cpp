#include "probes/steps/runner.hpp"

#include "base/text.hpp"
#include "probes/mcp/conversation.hpp"
#include "probes/refusal/answer.hpp"
#include "probes/steps/expectations.hpp"

namespace mcpcanary::steps {
namespace {

/// A server that is down, overloaded or has lost the session has not turned the request down.
bool is_refusal(const mcp::Failure& failure, const Answer& answer) {
  const int status = failure.response.status;
  if (answer.rate_limited() || answer.failure == Cause::session_lost) return false;
  return status == 401 || status == 403 || (failure.step == Step::call && failure.code && status < 500);
}

class Runner {
 public:
  Runner(mcp::ReplyReader& reader, std::shared_ptr<const StepCheck> check, mcp::Report& report)
      : reader_(reader), check_(std::move(check)), report_(report) {}

  /// `opened` is how the session began. A refusal there is every step's answer.
  Task<> take_steps(mcp::Channel& channel, mcp::Conversation& conversation, mcp::Attempt<void> opened) {
    for (std::size_t nth = 0; nth < check_->steps.size() && !ran.run.cause; ++nth) {
      const CheckStep& step = check_->steps[nth];
      StepResult& shown = ran.run.steps[nth];
      if (!opened) {
        note_failure(opened.error(), shown);
        continue;
      }
      const double before = elapsed();
      std::string subject = step.action == StepAction::read ? as_text(filled(step.subject, saved_)) : step.subject;
      Json arguments = filled(Json::parse(step.arguments), saved_);
      auto result = co_await conversation.take_step(step.action, std::move(subject), std::move(arguments));
      shown.seconds = std::max(0.0, elapsed() - before);
      const Instant answered = steady_now();
      if (result) {
        co_await judge_result(step, std::move(*result), shown);
      } else {
        note_failure(result.error(), shown);
      }
      channel.add_own_time(answered);
    }
    ran.run.seconds = std::max(0.0, elapsed());
  }

  void note_failure(const mcp::Failure& failure, StepResult& shown) {
    report_.failure = failure;
    report_.http_status = failure.response.status;
    Answer answer = read_answer(report_);
    ran.token_refused |= answer.status == 401;
    shown.got = answer.detail + (failure.step == Step::call ? "" : ", as its session began");
    shown.expected = shown.expects_refusal ? "a refusal" : "a result";
    end_step(shown, shown.expects_refusal && is_refusal(failure, answer) ? std::nullopt : answer.failure);
    if (ran.run.cause) ran.answer = std::move(answer);
  }

  Ran ran;

 private:
  double elapsed() const { return in_seconds(steady_now() - began_) - *report_.own_seconds; }

  void end_step(StepResult& shown, std::optional<Cause> cause) {
    shown.outcome = cause ? StepOutcome::failed : StepOutcome::passed;
    ran.run.cause = cause;
  }

  Task<> judge_result(const CheckStep& step, Json result, StepResult& shown) {
    const bool is_error = member(result, "isError") == true;
    if (is_error || step.expects_refusal) {
      shown.expected = step.expects_refusal ? "a refusal" : "a result";
      // What a forbidden call gives is not quoted, since it is not meant for whoever reads the alert either.
      shown.got =
          is_error ? "the tool's error \"" + scrub(mcp::result_text(result), report_.secrets) + '"' : "a result";
      const Cause cause = is_error ? Cause::tool_failure : Cause::auth_not_enforced;
      end_step(shown, is_error && step.expects_refusal ? std::nullopt : std::optional(cause));
      co_return;
    }
    const auto taken = std::chrono::ceil<Duration>(shown.seconds * 1s);
    std::function<Result<Saved, Mismatch>()> job = [check = check_, &step, result = std::move(result), taken,
                                                    saved = std::move(saved_), secrets = report_.secrets] {
      return judge(step, result, taken, saved, secrets);
    };
    auto judged = co_await reader_.work_out(std::move(job));
    if (judged) {
      saved_ = std::move(*judged);
    } else {
      shown.expected = std::move(judged.error().expected);
      shown.got = std::move(judged.error().got);
      ran.too_slow = judged.error().too_slow;
    }
    end_step(shown, judged ? std::nullopt : std::optional(Cause::assertion_failed));
  }

  mcp::ReplyReader& reader_;
  std::shared_ptr<const StepCheck> check_;
  mcp::Report& report_;
  Instant began_ = steady_now();
  Saved saved_;
};

}  // namespace

CheckRun run_not_begun(const StepCheck& check, std::string why) {
  constexpr std::array nouns = {"tool ", "resource ", "prompt "};
  CheckRun run{.check = check.name, .at = wall_now(), .doubt = std::move(why)};
  for (const CheckStep& step : check.steps) {
    const std::string subject = scrub(step.subject, check.secrets);
    run.steps.push_back({name_of(step.action) + " " + subject,
                         nouns.at(static_cast<std::size_t>(step.action)) + subject, step.expects_refusal});
  }
  return run;
}

Task<Ran> run_check(http::Connection& connection, mcp::ReplyReader& reader, const TargetSettings& target,
                    std::shared_ptr<const StepCheck> check, mcp::Era era, http::SecretFields authorization) {
  mcp::Report report;
  Runner runner(reader, check, report);
  runner.ran.run = run_not_begun(*check, "");
  auto model = mcp::model_request(target, std::move(authorization));
  if (!model) {
    runner.note_failure(model.error(), runner.ran.run.steps.front());
    co_return std::move(runner.ran);
  }
  model->deadline = steady_now() + check->timeout.value_or(target.cadence.timeout);
  model->seconds_given_way = report.own_seconds;
  model->other_secrets = check->secrets;
  report.secrets = model->secrets();
  // With the probes' options, a list that they hold need not be parsed again.
  const mcp::Channel::Options options{true, false, target.call ? target.call->tool : "", true};
  mcp::Channel channel(connection, reader, std::move(*model), options, report);
  const mcp::Plan plan{.assertions = false};
  mcp::Conversation conversation(channel, target, plan, report);
  auto greeting =
      target.pinned ? mcp::greet_in(channel, mcp::era_of(target.protocol), target.protocol) : mcp::greet(channel, era);
  const bool calls_tools = std::ranges::count(check->steps, StepAction::call, &CheckStep::action) > 0;
  auto opened = co_await conversation.begin_steps(std::move(greeting), calls_tools);
  co_await runner.take_steps(channel, conversation, std::move(opened));
  co_await channel.close();
  co_return std::move(runner.ran);
}

}  // namespace mcpcanary::steps
