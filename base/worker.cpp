#include "base/worker.hpp"

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/use_awaitable.hpp>

namespace mcpcanary {
namespace {

/// Not zero, so that a simulated crash can fall between a request for a job and its result.
constexpr Duration virtual_job_time = 5ms;

Task<> call(std::function<void()> job, Duration delay) {
  if (delay > 0s) co_await sleep_for(delay);
  job();
}

}  // namespace

Worker::Worker() {
  if (VirtualClock::current() != nullptr) return;
  pool_.emplace(1);
  repeat_timer_.emplace(*pool_);
}

Task<> Worker::run(std::function<void()> job) {
  if (!pool_) return call(std::move(job), virtual_job_time);
  return asio::co_spawn(*pool_, call(std::move(job), 0s), asio::use_awaitable);
}

void Worker::post(std::function<void()> job) {
  if (!pool_) return schedule_virtual(virtual_job_time, std::move(job));
  asio::post(*pool_, std::move(job));
}

void Worker::repeat(Duration period, std::function<void()> job) {
  post([this, period, job = std::move(job)] {
    period_ = period;
    repeated_ = job;
    schedule_repeat();
  });
}

void Worker::schedule_repeat() {
  const auto run_once = [this] {
    if (!repeated_) return;
    repeated_();
    schedule_repeat();
  };
  if (!pool_) return schedule_virtual(period_, run_once);
  repeat_timer_->expires_after(period_);
  repeat_timer_->async_wait([run_once](boost::system::error_code /*cancelled*/) { run_once(); });
}

void Worker::schedule_virtual(Duration delay, std::function<void()> job) {
  VirtualClock::current()->schedule(steady_now() + delay, [running = std::weak_ptr(running_), job = std::move(job)] {
    if (!running.expired()) job();
  });
}

void Worker::join() {
  if (!std::exchange(running_, nullptr) || !pool_) return;
  post([this] {
    repeated_ = nullptr;
    repeat_timer_->cancel();
  });
  pool_->join();
}

}  // namespace mcpcanary
