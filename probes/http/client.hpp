#pragma once

#include <curl/curl.h>
#include <unordered_map>

#include "base/async.hpp"
#include "base/handle.hpp"
#include "probes/http/message.hpp"
#include "probes/http/tls.hpp"

namespace mcpcanary::http {

/// Drives libcurl's multi interface from the loop. Requests are made through a Connection.
class Client {
 public:
  explicit Client(Loop& loop);
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client();

  Loop& loop() { return loop_; }

  /// When set, it sees each exchange as it ends, with the start of the reply's body.
  std::function<void(const Request&, const Response&)> trace;

 private:
  friend class Transfer;
  struct Socket;

  static int on_socket(CURL* easy, curl_socket_t number, int what, void* self, void* socket_data);
  static int on_timer(CURLM* multi, long milliseconds, void* self);
  void watch(const std::shared_ptr<Socket>& socket, int direction);
  void expire();
  void drive(curl_socket_t number, int events);

  Loop& loop_;
  Alarm timeout_;
  Instant timeout_due_;
  bool expiry_posted_ = false;
  TrustStores trust_;
  std::unordered_map<curl_socket_t, std::shared_ptr<Socket>> sockets_;
  Handle<CURLM, curl_multi_cleanup> multi_;
};

}  // namespace mcpcanary::http
