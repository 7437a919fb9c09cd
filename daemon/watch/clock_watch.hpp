#pragma once

#include "base/async.hpp"

namespace mcpcanary {

/// Notices when the clock steps, the machine sleeps or the loop stalls, none of which is a target's fault.
class ClockWatch {
 public:
  ClockWatch(Loop& loop, std::function<void(Duration)> on_step_back);
  /// Whether a timeout that began at `start` could be due to this process and not to its peer.
  bool disturbed_since(Instant start) const;
  /// The longest that the loop has lately been behind.
  Duration lag() const { return lag_; }

 private:
  void check();

  std::function<void(Duration)> on_step_back_;
  Instant checked_at_ = steady_now();
  Time wall_then_ = wall_now();
  Instant disturbed_at_;
  Duration lag_{};
  Timer ticker_;
};

}  // namespace mcpcanary
