#pragma once

#include "base/async.hpp"

#include <boost/asio/thread_pool.hpp>

namespace mcpcanary {

/// One thread for slow work, so that the loop's timings stay true. Jobs run in order.
class Worker {
 public:
  Worker() : pool_(1) {}
  /// Resumes on the loop when the job is done, passing on its exception.
  Task<> run(std::function<void()> job);
  /// Finishes the jobs that are queued.
  void join() { pool_.join(); }

 private:
  asio::thread_pool pool_;
};

}  // namespace mcpcanary
