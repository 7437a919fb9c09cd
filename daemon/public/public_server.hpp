#pragma once

#include <mutex>
#include <thread>

#include "daemon/web/server.hpp"

namespace mcpcanary::customers {

/// Every reply that the public port can give, by path.
struct Edition {
  std::map<std::string, web::Reply> replies;
  Instant made_at;
};

/// Serves the latest edition on a thread of its own. It can reach nothing else, and a crowd takes no time from the
/// loop.
class PublicServer {
 public:
  PublicServer() = default;
  PublicServer(const PublicServer&) = delete;
  PublicServer& operator=(const PublicServer&) = delete;
  ~PublicServer();

  /// Gives the URL.
  Result<std::string> start(const Listen& address);
  void publish(std::shared_ptr<const Edition> edition);

 private:
  Task<web::Reply> answer(web::Request request);

  std::mutex mutex_;
  std::shared_ptr<const Edition> edition_;
  Loop loop_;
  std::thread thread_;
};

}  // namespace mcpcanary::customers
