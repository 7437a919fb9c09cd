#pragma once

#include "base/worker.hpp"
#include "daemon/public/public_server.hpp"
#include "daemon/public/selection.hpp"

namespace mcpcanary::customers {

/// Makes a new edition of the page for customers every second, off the loop, however many people read it.
class Publisher {
 public:
  Publisher(Loop& loop, std::function<Snapshot()> snapshot)
      : loop_(loop), snapshot_(std::move(snapshot)), timer_(loop) {}

  /// Opens, moves or closes the port.
  Result<void> configure(const Settings& settings);
  void finish() { worker_.reset(); }

 private:
  Task<> publish();
  /// On the worker's thread.
  void refresh_past(const Snapshot& snapshot);

  Loop& loop_;
  std::function<Snapshot()> snapshot_;
  std::optional<Listen> listen_;
  std::unique_ptr<PublicServer> server_;
  bool busy_ = false;
  Instant edition_due_at_;
  /// Only the worker touches these two.
  Past past_;
  Instant past_due_at_;
  /// Started when it is first needed.
  std::optional<Worker> worker_;
  Timer timer_;
};

}  // namespace mcpcanary::customers
