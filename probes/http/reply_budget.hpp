#pragma once

#include <functional>
#include <map>
#include <optional>

#include "base/limits.hpp"

namespace mcpcanary::http {

/// Bounds the memory of all replies that are being received. When they outgrow it, the largest must drop what it has.
/// Pausing would not do: libcurl inflates a whole chunk before it pauses, and a wait would count against the server.
class ReplyBudget {
 public:
  /// One reply's part of the budget.
  class Share {
   public:
    /// `drop` is called at most once, and must free what has been received.
    Share(ReplyBudget& budget, std::function<void()> drop) : budget_(budget), drop_(std::move(drop)) {}
    Share(const Share&) = delete;
    Share& operator=(const Share&) = delete;
    ~Share() { release(); }

    void grow(std::size_t bytes);
    /// For a whole reply, which still counts and can no longer be dropped.
    void complete();

   private:
    void leave_ranking();
    void release();

    ReplyBudget& budget_;
    std::function<void()> drop_;
    std::size_t bytes_ = 0;
    bool whole_ = false;
    /// While it can be dropped.
    std::optional<std::multimap<std::size_t, Share*>::iterator> place_;
  };

  explicit ReplyBudget(std::size_t limit = limits::bytes_in_flight) : limit_(limit) {}
  std::size_t used() const { return used_; }
  /// Whether many whole replies are waiting to be parsed. They will be soon, so others had better wait than be dropped.
  bool congested() const { return whole_ > limit_ / 4; }

 private:
  std::size_t limit_;
  std::size_t used_ = 0;
  std::size_t whole_ = 0;
  std::multimap<std::size_t, Share*> by_size_;
};

}  // namespace mcpcanary::http
