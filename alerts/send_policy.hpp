#pragma once

#include <deque>

#include "alerts/receiver.hpp"

namespace mcpcanary {

/// Decides what a receiver is sent next, and when. No I/O.
class SendPolicy {
 public:
  struct Step {
    /// Positions in the queue, in order. Empty: wait.
    std::vector<std::size_t> send;
    Duration wait{};
  };

  /// `queue` must not be empty. The notifications of one incident always keep their order.
  Step next(const std::deque<Notification>& queue, const ReceiverKind& kind, Time now) const;
  void record_sent(std::span<const Notification> batch, Time now);

 private:
  Step next_in_chat(const std::deque<Notification>& queue, Time now) const;

  /// When each target's incident was last in a message, within the last minute.
  std::map<std::int64_t, Time> recent_;
  Time last_sent_{};
};

/// The wait after so many failures in a row.
Duration retry_delay(int failures, std::optional<Duration> retry_after);

}  // namespace mcpcanary
