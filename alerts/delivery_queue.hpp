#pragma once

#include "alerts/send_policy.hpp"
#include "probes/http/client.hpp"

namespace mcpcanary {

struct DeliveryFailure {
  std::string detail;
  bool permanent = false;
  std::optional<Duration> retry_after;
};

/// One try at one request.
Task<Result<void, DeliveryFailure>> deliver(http::Client& http, ReceiverSettings receiver,
                                            std::vector<Notification> batch, std::string external_url);

struct ReceiverStatus {
  std::string name;
  ReceiverType type = ReceiverType::webhook;
  std::size_t pending = 0;
  std::uint64_t delivered = 0;
  std::uint64_t retried = 0;
  /// Given up on.
  std::uint64_t failed = 0;
  /// Empty when the last try worked.
  std::string last_error;
};

/// Delivers one receiver's queue. Each receiver has its own, so that a dead one holds up no other.
class DeliveryQueue : public std::enable_shared_from_this<DeliveryQueue> {
 public:
  /// Is told what became of a notification; `done` means that it has left the queue.
  using Recorder = std::function<void(const Notification&, TimelineEntry, bool done)>;

  DeliveryQueue(http::Client& http, Recorder record)
      : http_(http), record_(std::move(record)), woken_(http.loop()), pause_(http.loop()) {}

  void configure(const ReceiverSettings& settings, std::string external_url);
  void add(Notification notification);
  /// Gives up on what is queued, for a receiver that has left the configuration.
  void retire();

  const ReceiverSettings& settings() const { return settings_; }
  ReceiverStatus status() const;
  bool idle() const { return queue_.empty(); }
  /// Whether its deliveries work, so that it is worth waiting for at shutdown.
  bool making_progress() const { return !idle() && failures_ == 0; }

 private:
  Task<> run();
  Task<> send(std::vector<std::size_t> positions);
  Task<> pause(Duration duration, bool until_added);
  void give_up(const Notification& notification, const std::string& why);

  http::Client& http_;
  Recorder record_;
  ReceiverSettings settings_;
  std::string external_url_;
  std::deque<Notification> queue_;
  SendPolicy policy_;
  ReceiverStatus counts_;
  int failures_ = 0;
  /// Of its secret files, when a delivery last failed.
  std::string stamps_at_failure_;
  bool running_ = false;
  bool retired_ = false;
  Signal woken_;
  Timer pause_;
};

}  // namespace mcpcanary
