#pragma once

#include <curl/curl.h>
#include <deque>
#include <unordered_map>

#include "base/handle.hpp"
#include "probes/http/client.hpp"
#include "probes/http/reply_budget.hpp"
#include "probes/http/tls.hpp"

namespace mcpcanary::http {

/// Drives libcurl's multi interface from the loop.
class CurlClient : public Client {
 public:
  explicit CurlClient(Loop& loop);
  ~CurlClient() override;

  Pool new_pool() override;
  std::unique_ptr<Transfer> start(const Pool& pool, const Transport& transport, Request request) override;
  bool behind() const override { return !deferred_.empty(); }

  /// When set, it sees each exchange as it ends, with the start of the reply's body.
  std::function<void(const Request&, const Response&)> trace;

 private:
  friend class CurlTransfer;
  struct Socket;
  struct Deferred {
    std::weak_ptr<Socket> socket;
    int direction = 0;
    Instant since;
  };

  static int on_socket(CURL* easy, curl_socket_t number, int what, void* self, void* socket_data);
  static int on_timer(CURLM* multi, long milliseconds, void* self);
  void watch(const std::shared_ptr<Socket>& socket, int direction);
  void serve(const std::weak_ptr<Socket>& socket, int direction);
  void serve_deferred();
  void expire();
  void drive(curl_socket_t number, int events);

  Timer timeout_;
  Timer congestion_;
  Instant timeout_due_;
  bool expiry_posted_ = false;
  /// Sockets that are ready, with replies that may be large.
  std::deque<Deferred> deferred_;
  TrustStores trust_;
  ReplyBudget budget_;
  std::unordered_map<curl_socket_t, std::shared_ptr<Socket>> sockets_;
  Handle<CURLM, curl_multi_cleanup> multi_;
};

}  // namespace mcpcanary::http
