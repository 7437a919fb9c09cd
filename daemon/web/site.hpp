#pragma once

#include "base/worker.hpp"
#include "daemon/engine/status.hpp"
#include "daemon/web/server.hpp"
#include "storage/database.hpp"

namespace mcpcanary::web {

/// The daemon's one port: checks the API token, routes, and renders off the loop.
class Site {
 public:
  using TakeSnapshot = std::function<Snapshot(bool with_key_histories)>;

  /// `database` is a connection for the site alone.
  Site(std::unique_ptr<storage::Database> database, TakeSnapshot snapshot)
      : database_(std::move(database)), snapshot_(std::move(snapshot)) {}

  Task<Reply> answer(Request request);
  void set_api_token(SecretSource token) { api_token_ = std::move(token); }
  /// Waits for the replies that are being rendered.
  void finish() { renderer_.join(); }

 private:
  Task<Reply> route(Request request);

  std::unique_ptr<storage::Database> database_;
  TakeSnapshot snapshot_;
  SecretSource api_token_;
  Worker renderer_;
};

/// Takes the token as Bearer, or as the password of Basic under any user name.
bool presents_token(const Secret& authorization, const Secret& token);

}  // namespace mcpcanary::web
