#include "probes/http/reply_budget.hpp"

#include <utility>

namespace mcpcanary::http {

void ReplyBudget::Share::grow(std::size_t bytes) {
  // Such a reply costs less than its connection does.
  constexpr std::size_t never_dropped = 16 * limits::kibibyte;
  leave_ranking();
  bytes_ += bytes;
  budget_.used_ += bytes;
  if (bytes_ > never_dropped) place_ = budget_.by_size_.emplace(bytes_, this);
  while (budget_.used_ > budget_.limit_ && !budget_.by_size_.empty()) {
    Share& largest = *budget_.by_size_.rbegin()->second;
    largest.release();
    largest.drop_();
  }
}

void ReplyBudget::Share::complete() {
  leave_ranking();
  if (!std::exchange(whole_, true)) budget_.whole_ += bytes_;
}

void ReplyBudget::Share::leave_ranking() {
  if (const auto place = std::exchange(place_, std::nullopt)) budget_.by_size_.erase(*place);
}

void ReplyBudget::Share::release() {
  leave_ranking();
  if (whole_) budget_.whole_ -= bytes_;
  budget_.used_ -= std::exchange(bytes_, 0);
}

}  // namespace mcpcanary::http
