#pragma once

#include "base/files.hpp"
#include "base/worker.hpp"
#include "daemon/engine/status.hpp"
#include "daemon/web/server.hpp"

namespace mcpcanary::web {

/// The daemon's one port: checks the API token, routes, and renders off the loop.
class Site {
 public:
  using TakeSnapshot = std::function<Snapshot(bool with_key_histories)>;

  Site(Loop& loop, Path database, TakeSnapshot snapshot)
      : database_(std::move(database)), snapshot_(std::move(snapshot)), rendering_(loop, 1) {}

  Task<Reply> answer(Request request);
  void set_api_token(SecretSource token) { api_token_ = std::move(token); }
  /// Waits for the replies that are being rendered.
  void finish() { renderer_.join(); }

 private:
  Task<Reply> route(Request request);
  Task<Reply> render(Request request, Instant asked_at);

  Path database_;
  TakeSnapshot snapshot_;
  SecretSource api_token_;
  Semaphore rendering_;
  std::size_t waiting_ = 0;
  /// The latest metrics, for the scrapes that were waiting when their snapshot was taken.
  std::shared_ptr<const std::string> metrics_;
  Instant metrics_taken_at_;
  Worker renderer_;
};

/// Takes the token as Bearer, or as the password of Basic under any user name.
bool presents_token(const Secret& authorization, const Secret& token);

}  // namespace mcpcanary::web
