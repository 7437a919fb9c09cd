#include "daemon/commands/check_outcome.hpp"

namespace mcpcanary::commands {

bool Outcome::is_served() const {
  const TargetState state = status->health.state;
  return state == TargetState::up || (state == TargetState::degraded && other_failure && status->success == true);
}

std::string Outcome::unmet() const {
  const std::string& name = status->settings->name;
  if (const ContractDiff diff = status->contract_diff(); status->settings->contract && !diff.holds())
    return diff.breaks() ? name + " breaks its contract."
                         : fmt::format("{} cannot be held to its contract, because {}.", name, diff.problem);
  for (std::size_t nth = 0; nth < status->checks.size(); ++nth) {
    if (const CheckRun run = status->last_run_of(nth); run.outcome() != StepOutcome::passed) return run.summary(name);
  }
  return "";
}

std::string Outcome::probe_summary() const {
  if (probe_failure) return probe_failure->summary;
  return status->summary.empty() ? "It could not be probed with a usable token." : status->summary;
}

std::string Outcome::summary() const {
  if (failure()) return failure()->summary;
  if (ok()) return fmt::format("{} is healthy.", status->settings->name);
  return probe_ok() ? unmet() : probe_summary();
}

}  // namespace mcpcanary::commands
