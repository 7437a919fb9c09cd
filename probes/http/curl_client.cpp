#include "probes/http/curl_client.hpp"

#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>

#include "probes/http/curl_transfer.hpp"

namespace mcpcanary::http {

/// Watches a descriptor that libcurl owns.
struct CurlClient::Socket {
  Socket(Loop& loop, curl_socket_t number) : descriptor(loop, number) {}
  Socket(const Socket&) = delete;
  Socket& operator=(const Socket&) = delete;
  ~Socket() { descriptor.release(); }

  asio::posix::stream_descriptor descriptor;
  /// Both are sets of CURL_POLL_IN and CURL_POLL_OUT.
  int wanted = 0;
  int watched = 0;
  /// That of the request which uses it.
  std::shared_ptr<double> seconds_given_way;
};

CurlClient::CurlClient(Loop& loop) : Client(loop), timeout_(loop), congestion_(loop) {
  static const CURLcode initialized = curl_global_init(CURL_GLOBAL_DEFAULT);
  multi_.reset(curl_multi_init());
  if (initialized != CURLE_OK || !multi_) throw std::runtime_error("libcurl failed to start");
  curl_multi_setopt(multi_.get(), CURLMOPT_SOCKETFUNCTION, on_socket);
  curl_multi_setopt(multi_.get(), CURLMOPT_SOCKETDATA, this);
  curl_multi_setopt(multi_.get(), CURLMOPT_TIMERFUNCTION, on_timer);
  curl_multi_setopt(multi_.get(), CURLMOPT_TIMERDATA, this);
}

CurlClient::~CurlClient() = default;

Client::Pool CurlClient::new_pool() {
  std::shared_ptr<CURLSH> pool(curl_share_init(), curl_share_cleanup);
  if (!pool) throw std::bad_alloc();
  curl_share_setopt(pool.get(), CURLSHOPT_SHARE, CURL_LOCK_DATA_CONNECT);
  curl_share_setopt(pool.get(), CURLSHOPT_SHARE, CURL_LOCK_DATA_DNS);
  return pool;
}

std::unique_ptr<Transfer> CurlClient::start(const Pool& pool, const Transport& transport, Request request) {
  return std::make_unique<CurlTransfer>(*this, std::static_pointer_cast<CURLSH>(pool), transport, std::move(request));
}

int CurlClient::on_socket(CURL* easy, curl_socket_t number, int what, void* self, void* /*socket_data*/) {
  auto& client = *static_cast<CurlClient*>(self);
  if (what == CURL_POLL_REMOVE) {
    client.sockets_.erase(number);
    return 0;
  }
  auto& socket = client.sockets_[number];
  if (!socket) socket = std::make_shared<Socket>(client.loop(), number);
  socket->wanted = what;
  CurlTransfer* transfer = nullptr;
  curl_easy_getinfo(easy, CURLINFO_PRIVATE, &transfer);
  if (transfer != nullptr) socket->seconds_given_way = transfer->request().seconds_given_way;
  client.watch(socket, CURL_POLL_IN);
  client.watch(socket, CURL_POLL_OUT);
  return 0;
}

// libcurl moves its timer several times in each request, and arming one is a costly system call. So ours is only
// ever brought forward, and an early call does no harm.
int CurlClient::on_timer(CURLM* /*multi*/, long milliseconds, void* self) {
  auto& client = *static_cast<CurlClient*>(self);
  if (milliseconds == 0 && !std::exchange(client.expiry_posted_, true)) {
    asio::post(client.loop(), [&client] {
      client.expiry_posted_ = false;
      client.expire();
    });
  }
  const Instant due = steady_now() + Duration(milliseconds);
  if (milliseconds > 0 && (!client.timeout_.is_set() || due < client.timeout_due_)) {
    client.timeout_due_ = due;
    client.timeout_.set(due, [&client] { client.expire(); });
  }
  return 0;
}

void CurlClient::expire() {
  drive(CURL_SOCKET_TIMEOUT, 0);
  // After an early call libcurl does not ask again.
  long next = -1;
  curl_multi_timeout(multi_.get(), &next);
  on_timer(nullptr, next, this);
}

void CurlClient::watch(const std::shared_ptr<Socket>& socket, int direction) {
  if ((socket->wanted & direction) == 0 || (socket->watched & direction) != 0) return;
  socket->watched |= direction;
  const bool reading = direction == CURL_POLL_IN;
  using Descriptor = asio::posix::stream_descriptor;
  auto ready = [this, weak = std::weak_ptr(socket), direction](boost::system::error_code /*error*/) {
    if (weak.expired() || !weak.lock()->seconds_given_way) return serve(weak, direction);
    if (deferred_.empty()) asio::post(loop(), [this] { serve_deferred(); });
    deferred_.push_back({weak, direction, steady_now()});
  };
  socket->descriptor.async_wait(reading ? Descriptor::wait_read : Descriptor::wait_write, std::move(ready));
}

void CurlClient::serve(const std::weak_ptr<Socket>& socket, int direction) {
  curl_socket_t number = CURL_SOCKET_BAD;
  // No reference is held across the call, in which libcurl may close the descriptor.
  if (const auto ready = socket.lock()) {
    ready->watched &= ~direction;
    if ((ready->wanted & direction) != 0) number = ready->descriptor.native_handle();
  }
  if (number != CURL_SOCKET_BAD) drive(number, direction);
  if (const auto open = socket.lock()) watch(open, direction);
}

// One read may inflate to megabytes, so many at once would hold up the timers and every small reply.
void CurlClient::serve_deferred() {
  for (const Instant until = steady_now() + 2ms; !deferred_.empty();) {
    if (budget_.congested()) return congestion_.set_in(5ms, [this] { serve_deferred(); });
    if (steady_now() >= until) return asio::post(loop(), [this] { serve_deferred(); });
    const Deferred next = std::move(deferred_.front());
    deferred_.pop_front();
    if (const auto open = next.socket.lock(); open && open->seconds_given_way)
      *open->seconds_given_way += in_seconds(steady_now() - next.since);
    serve(next.socket, next.direction);
  }
}

void CurlClient::drive(curl_socket_t number, int events) {
  static_assert(CURL_CSELECT_IN == CURL_POLL_IN && CURL_CSELECT_OUT == CURL_POLL_OUT);
  int count = 0;
  curl_multi_socket_action(multi_.get(), number, events, &count);
  while (const CURLMsg* message = curl_multi_info_read(multi_.get(), &count)) {
    CurlTransfer* transfer = nullptr;
    curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &transfer);
    transfer->finish(message->data.result);
  }
}

}  // namespace mcpcanary::http
