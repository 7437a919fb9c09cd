#pragma once

#include <array>

#include "config/settings.hpp"
#include "probes/http/client.hpp"

namespace mcpcanary::http {

/// One request in flight. Destroying it abandons the request.
class Transfer {
 public:
  /// `pool` holds the connections that the request may reuse.
  Transfer(Client& client, std::shared_ptr<CURLSH> pool, const Transport& transport, Request request);
  Transfer(const Transfer&) = delete;
  Transfer& operator=(const Transfer&) = delete;
  ~Transfer();

  const Request& request() const { return request_; }
  /// The body holds whatever has arrived and has not been taken.
  Response& response() { return response_; }
  std::string take_body() { return std::exchange(response_.body, {}); }
  bool done() const { return done_; }

  /// Waits for the headers, more of the body, or the end.
  Task<> progress() { return changed_.wait(); }
  Task<> end();
  /// Waits a moment for the end, which leaves the connection fit for another request.
  Task<> end_within(Duration patience) { return wait_within(patience, false); }
  /// Waits for some of the body, or the end.
  Task<> body_within(Duration patience) { return wait_within(patience, true); }

 private:
  friend class Client;

  Task<> wait_within(Duration patience, bool for_body);
  Result<void> prepare_request();
  Result<void> prepare_transport(const Transport& transport);
  Result<void> add_header(std::string_view name, std::string_view value);
  void accept_header(std::string_view line);
  void record_connection();
  void finish(CURLcode code);
  Error explain(CURLcode code) const;

  static std::size_t on_header(char* data, std::size_t size, std::size_t count, void* self);
  static std::size_t on_body(char* data, std::size_t size, std::size_t count, void* self);

  Client& client_;
  Request request_;
  Response response_;
  Signal changed_;
  bool done_ = false;
  bool over_limit_ = false;
  std::size_t received_ = 0;
  std::string traced_body_;
  std::array<char, CURL_ERROR_SIZE> message_{};

  // libcurl keeps pointers to these, so they are destroyed after the handle.
  std::shared_ptr<CURLSH> pool_;
  std::shared_ptr<X509_STORE> trusted_;
  Handle<curl_slist, curl_slist_free_all> header_list_;
  Handle<CURL, curl_easy_cleanup> easy_;
};

}  // namespace mcpcanary::http
