#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {

void note_era(Turn& turn, TargetRecord& target, bool modern) {
  if (target.policy->pinned) return;
  if (!std::exchange(target.baseline.speaks(modern), true)) save_baseline(turn, target);
  turn.state.faults.disprove(era_subject(target.policy->name, modern), "Recovered");
  // An older server has just been asked for the newer era, when its own was detected.
  if (!modern && !target.baseline.modern && target.other_era_tried_at == Time())
    target.other_era_tried_at = turn.now.wall;
}

bool is_era_due(const State& state, const TargetRecord& target, bool modern, Time now) {
  const TargetPolicy& policy = *target.policy;
  // The first probe of an older server asks for the newer era by itself.
  if (policy.pinned || policy.single_pass || (modern && !target.baseline.modern && target.other_era_tried_at == Time()))
    return false;
  const Duration since = std::chrono::abs(now - target.other_era_tried_at) + policy.cadence.interval / 2;
  if (!(modern ? target.baseline.modern : target.baseline.legacy))
    return since >= std::max<Duration>(1h, 10 * policy.cadence.interval);
  const Persistence& tries = state.faults.tries(era_subject(policy.name, modern));
  const bool open = tries.stands();
  // A server that speaks the newer era is probed in it, so a fall back to the older one is questioned at once.
  const bool undecided = open ? !tries.failing() : tries.failing() || tries.troubled() || modern;
  return undecided || since >= (open ? 5 : 10) * policy.cadence.interval;
}

void handle(Turn& turn, const OtherEraTried& tried) {
  TargetRecord* target = watched_target(turn.state, tried.target);
  if (target == nullptr || target->policy->pinned) return;
  const Subject check = era_subject(tried.target, tried.modern);
  target->other_era_tried_at = turn.now.wall;
  if (!tried.answer.failure) {
    if (!std::exchange(target->baseline.speaks(tried.modern), true)) save_baseline(turn, *target);
    return note_success(turn, *target, check);
  }
  // A bad replica fails either greeting, and is a fault of its own.
  const Persistence& probes = turn.state.faults.tries(target_subject(tried.target));
  const bool shows_nothing = tried.answer.overload || tried.answer.rate_limited() || probes.troubled();
  if (shows_nothing || !tried.control_passed || !target->baseline.speaks(tried.modern)) return;
  Fault fault = fault_for(*target, revision_dropped(tried.target, tried.modern, tried.answer));
  fault.finding.subject = check;
  fault.hurts = Hurts::signed_in;
  note_failure(turn, *target, check, {1}, std::move(fault));
}

}  // namespace mcpcanary::correlation
