#pragma once

#include "config/settings.hpp"
#include "probes/http/transfer.hpp"

namespace mcpcanary::http {

/// The way to the network: libcurl in the product, and models in the simulator. Requests go through a Connection.
class Client {
 public:
  /// Connections that later requests may reuse.
  using Pool = std::shared_ptr<void>;

  explicit Client(Loop& loop) : loop_(loop) {}
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  virtual ~Client() = default;

  virtual Pool new_pool() = 0;
  /// Follows no redirect.
  virtual std::unique_ptr<Transfer> start(const Pool& pool, const Transport& transport, Request request) = 0;
  /// Whether large replies are waiting to be read.
  virtual bool behind() const { return false; }

  Loop& loop() { return loop_; }

 private:
  Loop& loop_;
};

}  // namespace mcpcanary::http
