#include "diagnosis/rules/refusal_budget.hpp"

namespace mcpcanary {

int RefusalBudget::room(Duration interval, Instant now) const {
  const auto lapsed = [&](std::optional<Instant> time) { return !time || now - *time > interval * 21 / 2; };
  return static_cast<int>(std::count_if(times_.begin(), times_.end(), lapsed));
}

void RefusalBudget::spend(Duration interval, Instant now) {
  if (room(interval, now) == 0) overdrawn_at_ = now;
  std::shift_right(times_.begin(), times_.end(), 1);
  times_.front() = now;
}

const RefusalBudget::Refused* RefusalBudget::find(const Trial& trial) const {
  const auto found = std::find_if(refused_.begin(), refused_.end(), [&](const Refused& refused) {
    return refused.token_id == (trial.token ? trial.token->id : "");
  });
  return found == refused_.end() ? nullptr : &*found;
}

bool RefusalBudget::is_repeat(const Trial& trial) const {
  const Refused* last = find(trial);
  return last != nullptr && last->answer.reason == trial.first().reason && last->answer.resembles(trial.first());
}

const Answer* RefusalBudget::standing_refusal(const Trial& witness, const Evidence& evidence, Duration interval,
                                              Moment now) const {
  const Refused* last = find(witness);
  if (last == nullptr || (!last->controlled && evidence.has_control())) return nullptr;
  const int spare = room(interval, now.steady);
  const auto since = now.steady - last->at.steady;
  const bool published = witness.key_status == KeyStatus::published;
  const bool keys_changed = evidence.keys_changed_at > last->at.wall && (published || spare > 1);
  // After a key's return, a server may need a moment to fetch it.
  const bool catching_up =
      published && last->at.wall < evidence.keys_changed_at + 2 * interval && since > interval / 2 && spare > 0;
  const Duration period = interval * (evidence.refusal_expected(witness) ? 19 : 9) / 2;
  return keys_changed || catching_up || (since > period && spare > 2) ? nullptr : &last->answer;
}

void RefusalBudget::remember(const Evidence& evidence, Moment now) {
  std::vector<Refused> refused;
  for (const Trial* trial : evidence.trials()) {
    if (trial->remembered) {
      refused.push_back(*find(*trial));
      continue;
    }
    // A server that refuses at random shows nothing by refusing one token.
    const bool confirmed =
        (trial->answers.size() > 1 || trial->refused_last_time) && evidence.recent.brief_refusals == 0;
    const bool settled = confirmed || trial->key_gone() || !evidence.counts_against_server(*trial);
    if (settled && trial->always(&Answer::refused)) {
      refused.push_back({trial->token ? trial->token->id : "", trial->last(), now, evidence.has_control()});
      refused.back().answer.server_time.reset();
    }
  }
  refused_ = std::move(refused);
}

}  // namespace mcpcanary
