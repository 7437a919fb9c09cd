#include "base/async.hpp"

#include <spdlog/spdlog.h>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/redirect_error.hpp>
#include <boost/asio/use_awaitable.hpp>

namespace mcpcanary {

void Loop::spawn(Task<> task, std::shared_ptr<void> owner) {
  asio::co_spawn(*this, std::move(task), [owner = std::move(owner)](const std::exception_ptr& escaped) {
    try {
      if (escaped) std::rethrow_exception(escaped);
    } catch (const std::exception& error) {
      spdlog::error("internal error: {}", error.what());
    }
  });
}

void Loop::run_until_done(Task<> task) {
  std::exception_ptr failure;
  asio::co_spawn(*this, std::move(task), [&](const std::exception_ptr& escaped) {
    failure = escaped;
    stop();
  });
  restart();
  run();
  if (failure) std::rethrow_exception(failure);
}

Task<> sleep_for(Duration duration) {
  asio::steady_timer timer(co_await asio::this_coro::executor, duration);
  co_await timer.async_wait(asio::use_awaitable);
}

Task<> Signal::wait() {
  boost::system::error_code woken;
  co_await timer_.async_wait(asio::redirect_error(asio::use_awaitable, woken));
}

void Alarm::set(Instant when, std::function<void()> ring) {
  ring_ = std::make_shared<std::function<void()>>(std::move(ring));
  timer_.expires_at(when);
  timer_.async_wait([this, wanted = std::weak_ptr(ring_)](boost::system::error_code /*cancelled*/) {
    if (const auto due = wanted.lock()) {
      ring_.reset();
      (*due)();
    }
  });
}

void Alarm::repeat(Duration period, std::function<void()> ring) {
  set_in(period, [this, period, ring = std::move(ring)] {
    repeat(period, ring);
    ring();
  });
}

void Alarm::cancel() {
  ring_.reset();
  timer_.cancel();
}

void Semaphore::State::release() {
  while (!waiting.empty()) {
    const auto next = waiting.front().lock();
    waiting.pop_front();
    if (next) return next->notify();
  }
  ++free;
}

Task<Semaphore::Permit> Semaphore::acquire() {
  auto state = state_;
  if (state->free > 0) {
    --state->free;
  } else {
    const auto turn = std::make_shared<Signal>(loop_);
    state->waiting.push_back(turn);
    co_await turn->wait();
  }
  Permit permit(nullptr, [state](void* /*nothing*/) { state->release(); });
  co_return permit;
}

}  // namespace mcpcanary
