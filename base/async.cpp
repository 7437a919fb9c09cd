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
  const auto timer = std::make_shared<asio::steady_timer>(co_await asio::this_coro::executor, duration);
  if (VirtualClock* clock = VirtualClock::current()) {
    timer->expires_at(Instant::max());
    clock->schedule(steady_now() + duration, [sleeper = std::weak_ptr(timer)] {
      if (const auto waiting = sleeper.lock()) waiting->cancel();
    });
  }
  boost::system::error_code woken;
  co_await timer->async_wait(asio::redirect_error(asio::use_awaitable, woken));
}

Task<> Signal::wait() {
  boost::system::error_code woken;
  co_await timer_.async_wait(asio::redirect_error(asio::use_awaitable, woken));
}

void Timer::set(Instant when, std::function<void()> call) {
  due_ = when;
  call_ = std::make_shared<std::function<void()>>(std::move(call));
  auto fire = [this, wanted = std::weak_ptr(call_)](boost::system::error_code /*cancelled*/ = {}) {
    if (const auto due = wanted.lock()) {
      call_.reset();
      (*due)();
    }
  };
  if (VirtualClock* clock = VirtualClock::current()) return clock->schedule(when, std::move(fire));
  timer_.expires_at(when);
  timer_.async_wait(std::move(fire));
}

void Timer::repeat(Duration period, std::function<void()> call) {
  const Instant first = std::min(is_set() ? due_ : Instant::max(), steady_now() + period);
  repeat_from(first, period, std::make_shared<std::function<void()>>(std::move(call)));
}

void Timer::repeat_from(Instant first, Duration period, std::shared_ptr<std::function<void()>> call) {
  set(first, [this, period, call = std::move(call)] {
    repeat_from(steady_now() + period, period, call);
    (*call)();
  });
}

void Timer::cancel() {
  call_.reset();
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
