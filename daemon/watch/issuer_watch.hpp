#pragma once

#include "daemon/watch/jwks_reader.hpp"

namespace mcpcanary {

/// Polls one JWKS on its schedule.
class IssuerWatch {
 public:
  explicit IssuerWatch(Loop& loop) : loop_(loop), timer_(loop) {}
  IssuerWatch(const IssuerWatch&) = delete;
  IssuerWatch& operator=(const IssuerWatch&) = delete;
  ~IssuerWatch() { stop(); }

  /// Retires the reader before it. The first is polled at once, and a later one no later than the schedule was.
  void bind(std::shared_ptr<JwksReader> reader);
  void poll_now();
  void survey() { loop_.spawn(reader_->survey(), reader_); }
  void stop();

  const std::shared_ptr<JwksReader>& reader() const { return reader_; }
  /// Whether its first poll is yet to start, or any is under way.
  bool busy() const { return !started_ || !in_flight_.expired() || reader_->busy(); }

 private:
  void schedule();
  static Task<> poll(std::shared_ptr<JwksReader> reader, std::shared_ptr<void> in_flight);

  Loop& loop_;
  std::shared_ptr<JwksReader> reader_;
  Instant next_poll_;
  /// Alive for as long as a scheduled poll is, so that a slow one is not joined by the next.
  std::weak_ptr<void> in_flight_;
  bool started_ = false;
  Timer timer_;
};

}  // namespace mcpcanary
