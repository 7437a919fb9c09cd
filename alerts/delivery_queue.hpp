#pragma once

#include "alerts/delivery.hpp"
#include "alerts/send_policy.hpp"

namespace mcpcanary {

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
  /// Where it keeps the outbox and the timelines up to date.
  struct Journal {
    std::function<void(const Notification&)> enqueue;
    std::function<void(const Notification&)> dequeue;
    std::function<void(const Notification&, TimelineEntry)> note;
  };

  DeliveryQueue(http::Client& http, Journal journal) : http_(http), journal_(std::move(journal)), pause_(http.loop()) {}

  void configure(const ReceiverSettings& settings, Links links);
  /// `may_have_arrived` is for one that an earlier run left in the outbox.
  void add(Notification notification, bool may_have_arrived = false);
  /// Repeats an open incident to a receiver that would otherwise forget it.
  void refresh(const std::shared_ptr<const Incident>& incident, const Notified& told);
  /// Writes what is queued to the outbox again.
  void store_all() const;
  /// Gives up on what is queued, for a receiver that has left the configuration.
  void retire();

  const ReceiverSettings& settings() const { return settings_; }
  ReceiverStatus status() const;
  /// Whether its deliveries work, so that it is worth waiting for at shutdown.
  bool making_progress() const { return !backlog_.empty() && failures_ == 0; }

 private:
  using Tickets = std::vector<Backlog::Ticket>;

  void send_soon(Duration wait = 0s);
  /// Starts as many requests as may be in flight.
  void send_more();
  /// Gives false if nothing may be sent yet.
  bool start_request(const ReceiverKind& kind);
  Task<> send(PendingAlerts::Selection chosen);
  void retry_later(const std::vector<Notification>& batch, const DeliveryFailure& failure);
  void finish(const Tickets& tickets, bool delivered, const std::vector<std::string>& deferred);
  /// The queue of one address that a mail server has put off, which so holds up no other.
  DeliveryQueue& queue_of(const std::string& recipient);
  void configure_recipient(const std::string& recipient, DeliveryQueue& queue) const;
  void drop_replaced();
  void skip(const Notification& notification, const char* why);
  void skip_if_ended(std::int64_t incident);
  void give_up(const Notification& notification, const std::string& why);

  http::Client& http_;
  Journal journal_;
  ReceiverSettings settings_;
  Links links_;
  Backlog backlog_;
  /// Only for a receiver that takes a list.
  PendingAlerts alerts_;
  std::size_t alerts_in_a_request_ = 0;
  std::map<std::string, std::shared_ptr<DeliveryQueue>> recipients_;
  /// Set if it is one of those queues itself.
  std::string only_recipient_;
  SendPolicy policy_;
  ReceiverStatus counts_;
  int in_flight_ = 0;
  int failures_ = 0;
  /// The end of a backoff, or of the spacing between requests.
  Instant not_before_;
  /// Of its secret files, when a delivery last failed.
  std::string stamps_at_failure_;
  std::optional<Duration> clock_offset_;
  /// For a pager: the incidents whose opening it may have got, though that is still in the backlog.
  std::set<std::int64_t> maybe_opened_;
  bool retired_ = false;
  Instant pause_ends_;
  Timer pause_;
};

}  // namespace mcpcanary
