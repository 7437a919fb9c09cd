#pragma once

#include "alerts/backlog.hpp"
#include "alerts/receiver.hpp"

namespace mcpcanary {

/// Decides what a receiver is sent next, and when. No I/O.
class SendPolicy {
 public:
  struct Step {
    /// In order. Empty: wait for so long, or if that is zero, for a request that is in flight.
    std::vector<Backlog::Ticket> send;
    Duration wait{};
  };

  /// `backlog` must not be empty. The notifications of one incident always keep their order.
  Step next(const Backlog& backlog, const ReceiverKind& kind, Time now) const;
  void record_sent(std::span<const Notification> batch, Time now);

 private:
  Step next_in_chat(const Backlog& backlog, Time now) const;

  /// When each target's incident was last in a message, within the last minute.
  std::map<std::int64_t, Time> recent_;
  Time last_sent_{};
};

/// The wait after so many failures in a row.
Duration retry_delay(int failures, std::optional<Duration> retry_after);

}  // namespace mcpcanary
