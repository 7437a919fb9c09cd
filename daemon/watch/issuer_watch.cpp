#include "daemon/watch/issuer_watch.hpp"

#include "daemon/watch/schedule.hpp"

namespace mcpcanary {

void IssuerWatch::bind(std::shared_ptr<JwksReader> reader) {
  next_poll_ = reader_ ? std::min(next_poll_, steady_now() + reader->interval()) : steady_now();
  stop();
  reader_ = std::move(reader);
  in_flight_.reset();
  schedule();
}

void IssuerWatch::stop() {
  timer_.cancel();
  if (reader_) reader_->retire();
}

void IssuerWatch::poll_now() { loop_.spawn(reader_->refresh_since(steady_now()), reader_); }

void IssuerWatch::schedule() {
  timer_.set(next_poll_, [this] {
    started_ = true;
    next_poll_ = next_on_grid(next_poll_, reader_->interval(), steady_now());
    schedule();
    if (!in_flight_.expired()) return;
    const auto in_flight = std::make_shared<char>();
    in_flight_ = in_flight;
    loop_.spawn(poll(reader_, in_flight));
  });
}

Task<> IssuerWatch::poll(std::shared_ptr<JwksReader> reader, [[maybe_unused]] std::shared_ptr<void> in_flight) {
  co_await reader->poll_on_schedule();
}

}  // namespace mcpcanary
