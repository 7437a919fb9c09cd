#pragma once

#include <functional>
#include <memory>

#include "base/async.hpp"
#include "base/encoding.hpp"
#include "base/result.hpp"
#include "config/settings.hpp"

namespace mcpcanary::web {

struct Request {
  std::string method;
  std::string path;
  Fields query;
  Secret authorization;
  std::string body;
  /// The Host, Origin and Sec-Fetch-Site headers.
  std::string host = {};
  std::string origin = {};
  std::string fetch_site = {};
};

struct Reply {
  int status = 200;
  std::string content_type = "text/plain; charset=utf-8";
  std::string body;
  Fields headers = {};
  /// In place of `body`, for a large one that several clients get.
  std::shared_ptr<const std::string> shared_body = nullptr;
};

using Handler = std::function<Task<Reply>(Request)>;

/// Serves HTTP/1.1 until the loop ends, cutting off slow and oversized requests. Gives the URL, without a final slash.
Result<std::string> serve(Loop& loop, const Listen& address, Handler handler, std::size_t most_connections = 48);

}  // namespace mcpcanary::web
