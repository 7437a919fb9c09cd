#include "diagnosis/evidence.hpp"

#include <algorithm>
#include <functional>

namespace mcpcanary {
namespace {

template <class TrialPointer, class Self>
std::vector<TrialPointer> trials_of(Self& evidence) {
  std::vector<TrialPointer> all;
  if (evidence.fresh) all.push_back(&*evidence.fresh);
  all.push_back(&evidence.current);
  for (auto& witness : evidence.witnesses) all.push_back(&witness);
  return all;
}

}  // namespace

bool Trial::always(bool (Answer::*test)() const) const {
  return std::all_of(answers.begin(), answers.end(), std::mem_fn(test));
}

bool Trial::ever(bool (Answer::*test)() const) const {
  return std::any_of(answers.begin(), answers.end(), std::mem_fn(test));
}

int Trial::lost_sessions() const {
  int lost = 0;
  for (const Answer& answer : answers) lost += answer.lost_sessions;
  return lost;
}

bool Trial::inconsistent() const {
  return std::any_of(answers.begin(), answers.end(), [&](const Answer& refusal) {
    return refusal.refused() && std::any_of(answers.begin(), answers.end(), [&](const Answer& other) {
             return other.accepted() || (other.refused() && other.step > refusal.step);
           });
  });
}

const Answer& Trial::main_answer() const {
  const auto refusal = std::find_if(answers.begin(), answers.end(), std::mem_fn(&Answer::refused));
  return refusal == answers.end() ? first() : *refusal;
}

bool Evidence::refusal_expected(const Trial& trial) const {
  if (&trial == &leading() || !trial.token) return false;
  return trial.key_status == KeyStatus::compromised ||
         (trial.token->outdated && !trial.key_gone() && !trial.key_in_question);
}

bool Evidence::counts_against_server(const Trial& trial) const {
  if (!trial.token) return credential.empty();
  if (trial.excused || refusal_expected(trial) || trial.token->near_expiry(now)) return false;
  if (trial.key_gone()) return true;
  if (trial.key_withdrawn && !static_token) return false;
  if (trial.token->may_be_called_expired(now)) return false;
  if (&trial == &leading()) return true;
  if (trial.token->expiry_assumed && trial.main_answer().reason == Reason::token_expired) return false;
  if (trial.minted_over && trial.token->same_signer(leading().token) && trial.token->claims == leading().token->claims)
    return true;
  // An older token that never worked here shows no new fault, unless the server used to accept its key.
  return trial.token_accepted_before || (trial.key_accepted_before && !trial.token->same_signer(leading().token));
}

bool Evidence::has_control() const {
  const auto all = trials();
  return std::any_of(all.begin(), all.end(),
                     [](const Trial* trial) { return !trial->answers.empty() && trial->always(&Answer::accepted); });
}

std::vector<const Trial*> Evidence::trials() const { return trials_of<const Trial*>(*this); }

std::vector<Trial*> Evidence::trials() { return trials_of<Trial*>(*this); }

}  // namespace mcpcanary
