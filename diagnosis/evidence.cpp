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
  const bool key_in_question = trial.key_gone() || (!open_key.empty() && trial.token->key == open_key);
  return trial.key_status == KeyStatus::compromised || (trial.token->outdated && !key_in_question);
}

std::vector<const Trial*> Evidence::trials() const { return trials_of<const Trial*>(*this); }

std::vector<Trial*> Evidence::trials() { return trials_of<Trial*>(*this); }

}  // namespace mcpcanary
