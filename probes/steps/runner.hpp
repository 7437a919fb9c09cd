#pragma once

#include "diagnosis/check_run.hpp"
#include "probes/mcp/probe.hpp"

namespace mcpcanary::steps {

/// A run in which every step is skipped.
CheckRun run_not_begun(const StepCheck& check, std::string why);

struct Ran {
  CheckRun run;
  /// Set if it ended with a failed request, and not with a result.
  std::optional<Answer> answer;
  /// Whether any step got a 401.
  bool token_refused = false;
  /// Whether a step has missed its max_latency.
  bool too_slow = false;
};

/// Takes a check's steps in one session. Nothing is tried twice, since a step may have side effects.
/// `era` is the one that the target's probes use. The arguments passed by reference must outlive the task.
Task<Ran> run_check(http::Connection& connection, mcp::ReplyReader& reader, const TargetSettings& target,
                    std::shared_ptr<const StepCheck> check, mcp::Era era, http::SecretFields authorization);

}  // namespace mcpcanary::steps
