#pragma once

#include <fmt/core.h>

#include <algorithm>
#include <vector>

#include "base/time.hpp"
#include "diagnosis/cause.hpp"

namespace mcpcanary {

/// A step is `unknown` if what went wrong shows nothing about it, as when the whole server is down.
BOOST_DEFINE_ENUM_CLASS(StepOutcome, passed, failed, unknown, skipped)

/// Its texts are fit to show.
struct StepResult {
  /// "call search"
  std::string action;
  /// "tool search"
  std::string item;
  bool expects_refusal = false;
  StepOutcome outcome = StepOutcome::skipped;
  /// Both are empty for a result that is as expected.
  std::string expected = {};
  std::string got = {};
  double seconds = 0;

  std::string in_words() const {
    if (got.empty()) return action;
    return outcome == StepOutcome::passed ? fmt::format("{}: it was refused with {}", action, got)
                                          : fmt::format("{}: expected {}, and got {}", action, expected, got);
  }
};

/// One run of a check of several steps. The first step that does not pass ends it.
struct CheckRun {
  std::string check;
  Time at{};
  double seconds = 0;
  std::vector<StepResult> steps = {};
  /// What the failure of that step is called.
  std::optional<Cause> cause = {};
  /// Set if the run shows nothing: why not.
  std::string doubt = {};

  /// Null if all have passed.
  const StepResult* last_step() const {
    const auto found = std::ranges::find_if(steps, [](auto& step) { return step.outcome != StepOutcome::passed; });
    return found == steps.end() ? nullptr : &*found;
  }
  StepOutcome outcome() const {
    return !doubt.empty() ? StepOutcome::unknown : cause ? StepOutcome::failed : StepOutcome::passed;
  }
  /// "step 2, call fetch: expected ..."
  std::string step_in_words(const StepResult& step) const {
    return fmt::format("step {}, {}", &step - steps.data() + 1, step.in_words());
  }
  std::string summary(const std::string& target) const {
    const std::string subject = fmt::format("The check \"{}\" of {}", check, target);
    if (!doubt.empty()) return fmt::format("{} shows nothing, because {}.", subject, doubt);
    return cause ? fmt::format("{} fails at {}.", subject, step_in_words(*last_step())) : subject + " passes.";
  }
};

}  // namespace mcpcanary
