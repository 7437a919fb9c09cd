#pragma once

#include "base/worker.hpp"
#include "daemon/engine/status.hpp"

namespace mcpcanary {

/// Sums up the last 30 days of each target that has an objective, on a thread of its own, so that a scrape never waits
/// for the database.
class ObjectiveWatch {
 public:
  explicit ObjectiveWatch(Loop& loop) : loop_(loop), timer_(loop) {}

  void configure(std::shared_ptr<const Settings> settings);
  std::shared_ptr<const Attainments> latest() const { return latest_; }
  void finish() { worker_.reset(); }

 private:
  Task<> refresh();

  Loop& loop_;
  std::shared_ptr<const Settings> settings_;
  std::shared_ptr<const Attainments> latest_;
  Instant due_at_;
  bool busy_ = false;
  /// Started when it is first needed.
  std::optional<Worker> worker_;
  Timer timer_;
};

}  // namespace mcpcanary
