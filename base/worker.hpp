#pragma once

#include "base/async.hpp"

#include <boost/asio/thread_pool.hpp>

namespace mcpcanary {

/// One thread for slow work, so that the loop's timings stay true. Jobs run in order.
/// Under a VirtualClock they run on the loop's thread, a few milliseconds after they were asked for.
class Worker {
 public:
  Worker();
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  ~Worker() { join(); }

  /// Resumes on the loop when the job is done, passing on its exception.
  Task<> run(std::function<void()> job);
  /// Does not wait for the job, which must not throw.
  void post(std::function<void()> job);
  /// Runs a job again and again until `join`. A worker takes only one such job.
  void repeat(Duration period, std::function<void()> job);
  /// Finishes the jobs that are queued. Under a VirtualClock it drops them, as the end of a process would.
  void join();

 private:
  void schedule_repeat();
  void schedule_virtual(Duration delay, std::function<void()> job);

  /// Both are empty under a VirtualClock.
  std::optional<asio::thread_pool> pool_;
  std::optional<asio::steady_timer> repeat_timer_;
  /// Only the worker's thread touches these two.
  Duration period_{};
  std::function<void()> repeated_;
  /// Null after `join`.
  std::shared_ptr<void> running_ = std::make_shared<char>();
};

}  // namespace mcpcanary
