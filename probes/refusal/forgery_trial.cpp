#include "probes/refusal/forgery_trial.hpp"

namespace mcpcanary {

Task<ForgeryTrial> try_forgery(ListTools list_tools, Secret forged, const oauth::Token* good) {
  ForgeryTrial trial;
  trial.report = co_await list_tools(std::move(forged));
  trial.answer = read_answer(trial.report);
  if (needs_control(trial.answer) && good != nullptr) {
    const auto control = co_await list_tools(good->value);
    trial.control = read_answer(control);
  }
  trial.outcome = judge_forgery(trial.answer, trial.control, good != nullptr && good->near_expiry(wall_now()));
  co_return trial;
}

}  // namespace mcpcanary
