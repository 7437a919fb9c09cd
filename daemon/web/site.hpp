#pragma once

#include <atomic>

#include "base/worker.hpp"
#include "daemon/control/call.hpp"
#include "daemon/engine/engine.hpp"
#include "daemon/web/access.hpp"

namespace mcpcanary::web {

/// The daemon's one port: checks access, routes, and does the work off the loop.
class Site {
 public:
  using TakeSnapshot = std::function<Snapshot(bool with_key_histories)>;

  Site(Loop& loop, Engine& engine, TakeSnapshot snapshot);

  Task<Reply> answer(Request request);
  /// Waits for the work in hand, and cuts short any that is waiting for the engine.
  void finish();

 private:
  /// The threads for one kind of work, each started when it is first needed.
  struct Pool {
    Pool(Loop& loop, std::size_t threads) : places(loop, threads) {}
    Semaphore places;
    std::list<Worker> workers;
    std::vector<Worker*> idle;
  };

  std::optional<Reply> answer_at_once(const Request& request);
  std::optional<Reply> refuse(const Request& request);
  Task<Reply> route(Request request);
  Task<Reply> render(Pool& pool, control::Call call, Instant asked_at);
  Task<Reply> render_metrics_once(Worker& worker, Instant asked_at);
  std::function<Reply()> job_for(control::Call call);

  Engine& engine_;
  TakeSnapshot snapshot_;
  Instant next_warning_;
  std::size_t in_hand_ = 0;
  std::atomic<bool> finishing_ = false;
  /// The latest metrics, for the scrapes that were waiting when their snapshot was taken.
  std::shared_ptr<const std::string> metrics_;
  Instant metrics_taken_at_;
  std::map<control::Work, Pool> pools_;
};

}  // namespace mcpcanary::web
