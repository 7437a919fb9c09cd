#include "diagnosis/rules/target_history.hpp"

#include <utility>

#include "diagnosis/streak.hpp"

namespace mcpcanary {
namespace {

/// The gaps between brief refusals are not stored.
constexpr int gap_assumed_after_restart = 4;

}  // namespace

TargetHistory::Decision TargetHistory::record(const Verdict& verdict, bool scheduled, const Cadence& cadence,
                                              std::optional<Cause> open_cause) {
  const auto count = [](int& counter) { counter = std::min(counter + 1, Streak::longest); };
  brief_refusals_ <<= 1U;
  brief_refusals_[0] = verdict.brief_refusal;

  if (const auto& diagnosis = verdict.own ? verdict.own : verdict.shared) {
    if (std::exchange(last_cause_, diagnosis->cause) != diagnosis->cause) repeats_ = 0;
    successes_ = 0;
    saw_intermittence_ |= diagnosis->cause == Cause::intermittent_rejection;
    if (scheduled) {
      count(failures_);
      count(repeats_);
    }
    // After a recent brief refusal, one round in which every try was refused may be bad luck; the next round tells.
    const bool in_doubt = verdict.own && brief_refusals_.any() && diagnosis->cause != Cause::intermittent_rejection;
    // An open incident changes its cause only for one that persists, since each change is announced.
    const int run = open_cause || in_doubt ? repeats_ : failures_;
    return (diagnosis->confirmed && !in_doubt) || run >= cadence.failure_threshold ? Decision::report : Decision::wait;
  }

  forget_failures();
  // Without a usable token, a refusal shows that the server is alive and nothing more.
  if (verdict.state == TargetState::unknown && open_cause && concerns_tokens(*open_cause)) return Decision::wait;
  const bool intermittent = open_cause == Cause::intermittent_rejection;
  if (intermittent && verdict.brief_refusal) {
    successes_ = 0;
    return Decision::wait;
  }
  count(successes_);
  // Good probes are part of that fault, so it ends only after a quiet spell much longer than those within it.
  const int gap = saw_intermittence_ ? longest_quiet_spell() : gap_assumed_after_restart;
  const int needed = std::max(cadence.success_threshold, intermittent ? 3 * (gap + 1) : 0);
  if (successes_ < needed) return Decision::wait;
  if (intermittent) brief_refusals_.reset();
  return Decision::resolve;
}

int TargetHistory::longest_quiet_spell() const {
  int longest = 0;
  std::optional<int> previous;
  for (int probe = 0; probe < static_cast<int>(brief_refusals_.size()); ++probe) {
    if (!brief_refusals_[probe]) continue;
    if (previous) longest = std::max(longest, probe - *previous - 1);
    previous = probe;
  }
  return longest;
}

}  // namespace mcpcanary
