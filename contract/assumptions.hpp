#pragma once

#include <map>
#include <vector>

namespace mcpcanary::contract {

/// Remembers the answers to a question about pairs of schemas. Schemas may be recursive, so a pair that is met again
/// while it is being compared is assumed to pass. If it then fails, what passed on that assumption is forgotten.
template <class Pair, class Answer>
class Assumptions {
 public:
  /// `Answer()` must be a pass.
  template <class Work, class Passes>
  Answer answer(const Pair& pair, Work work, Passes passes) {
    const auto [entry, is_new] = entries_.try_emplace(pair);
    if (!is_new) {
      entry->second.asked_again = true;
      return entry->second.answer;
    }
    const std::size_t passed_before = passed_.size();
    entry->second.answer = work();
    if (passes(entry->second.answer)) {
      passed_.push_back(entry);
    } else if (entry->second.asked_again) {
      for (; passed_.size() > passed_before; passed_.pop_back()) entries_.erase(passed_.back());
    }
    return entry->second.answer;
  }

 private:
  struct Entry {
    Answer answer{};
    bool asked_again = false;
  };

  std::map<Pair, Entry> entries_;
  std::vector<typename std::map<Pair, Entry>::iterator> passed_;
};

}  // namespace mcpcanary::contract
