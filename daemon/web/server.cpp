// The only file that includes Beast, which is slow to compile.
#include "daemon/web/server.hpp"

#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/redirect_error.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/span_body.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>
#include <list>
#include <set>

#include "base/limits.hpp"
#include "base/text.hpp"

namespace mcpcanary::web {
namespace {

namespace wire = boost::beast::http;
using asio::ip::tcp;
using ErrorCode = boost::system::error_code;

constexpr std::size_t most_request_bytes = 32 * limits::kibibyte;
/// Of the replies that wait for clients to read them.
constexpr std::size_t most_unread_bytes = 32 * limits::mebibyte;
constexpr Duration read_timeout = 10s;
constexpr Duration write_timeout = 30s;

struct Peer {
  tcp::socket socket;
  Timer deadline;
  /// Since when it is the client's turn, to send or to read. Empty while it is ours.
  std::optional<Instant> awaited_since = steady_now();
  std::shared_ptr<const std::string> unread = nullptr;

  void hang_up() {
    ErrorCode already_closed;
    socket.close(already_closed);
  }
  void allow(Duration timeout) {
    deadline.set_in(timeout, [this] { hang_up(); });
  }
};

Request from_wire(wire::request<wire::string_body> message) {
  const std::string target(message.target());
  const auto mark = target.find('?');
  return {std::string(message.method_string()),
          target.substr(0, mark),
          mark == std::string::npos ? Fields() : form_decode(target.substr(mark + 1)),
          Secret(std::string(message[wire::field::authorization])),
          std::move(message.body()),
          std::string(message[wire::field::host]),
          std::string(message[wire::field::origin]),
          std::string(message["Sec-Fetch-Site"])};
}

/// `body` must outlive it.
wire::response<wire::span_body<const char>> to_wire(const Reply& reply, const std::string& body, bool keep_alive,
                                                    bool with_body) {
  wire::response<wire::span_body<const char>> message;
  message.result(reply.status);
  message.set(wire::field::content_type, reply.content_type);
  for (const auto& [name, value] : reply.headers) message.insert(name, value);
  message.keep_alive(keep_alive);
  message.content_length(body.size());
  if (with_body) message.body() = {body.data(), body.size()};
  return message;
}

Reply refusal_of(ErrorCode error) {
  if (error == wire::error::header_limit) return {.status = 431, .body = "The headers are too large\n"};
  if (error == wire::error::body_limit) return {.status = 413, .body = "The body is too large\n"};
  return {.status = 400, .body = "The request is not valid HTTP\n"};
}

class Listener : public std::enable_shared_from_this<Listener> {
 public:
  Listener(Loop& loop, tcp::acceptor acceptor, Handler handler, std::size_t most_connections)
      : loop_(loop),
        acceptor_(std::move(acceptor)),
        handler_(std::move(handler)),
        most_connections_(most_connections) {}

  Task<> accept() {
    for (;;) {
      ErrorCode error;
      tcp::socket socket = co_await acceptor_.async_accept(asio::redirect_error(asio::use_awaitable, error));
      if (error) {
        co_await sleep_for(100ms);
      } else if (make_room()) {
        const auto peer = std::make_shared<Peer>(Peer{std::move(socket), Timer(loop_)});
        peers_.push_back(peer);
        loop_.spawn(converse(peer), shared_from_this());
      }
    }
  }

 private:
  /// The client that has kept us waiting longest gives way, so that holding sockets cannot lock a health check out.
  bool hang_up_on_slowest(bool only_readers) {
    const auto since = [&](const std::weak_ptr<Peer>& weak) {
      const auto peer = weak.lock();
      return peer && (peer->unread || !only_readers) ? peer->awaited_since.value_or(Instant::max()) : Instant::max();
    };
    const auto slowest = std::min_element(
        peers_.begin(), peers_.end(), [&](const auto& one, const auto& other) { return since(one) < since(other); });
    if (slowest == peers_.end() || since(*slowest) == Instant::max()) return false;
    slowest->lock()->hang_up();
    peers_.erase(slowest);
    return true;
  }

  bool make_room() {
    peers_.remove_if([](const auto& peer) { return peer.expired(); });
    return peers_.size() < most_connections_ || hang_up_on_slowest(false);
  }

  /// Of all but this one, which may be larger than the limit by itself.
  std::size_t unread_bytes_besides(const std::string* body) const {
    std::set<const std::string*> counted = {body, nullptr};
    std::size_t bytes = 0;
    for (const auto& weak : peers_) {
      if (const auto peer = weak.lock(); peer && counted.insert(peer->unread.get()).second)
        bytes += peer->unread->size();
    }
    return bytes;
  }

  Task<> converse(std::shared_ptr<Peer> peer) {
    boost::beast::flat_buffer buffer;
    ErrorCode error;
    auto completion = asio::redirect_error(asio::use_awaitable, error);
    for (bool keep_alive = true; keep_alive && !error;) {
      wire::request_parser<wire::string_body> parser;
      parser.header_limit(most_request_bytes);
      parser.body_limit(most_request_bytes);
      peer->awaited_since = steady_now();
      peer->allow(read_timeout);
      co_await wire::async_read(peer->socket, buffer, parser, completion);
      if (error && !parser.got_some()) break;

      peer->awaited_since.reset();
      peer->deadline.cancel();
      keep_alive = !error && parser.get().keep_alive();
      const bool with_body = error || parser.get().method() != wire::verb::head;
      Reply reply = refusal_of(error);
      if (!error) reply = co_await handler_(from_wire(parser.release()));
      peer->awaited_since = steady_now();
      peer->allow(write_timeout);
      const auto body = reply.shared_body ? reply.shared_body : std::make_shared<std::string>(std::move(reply.body));
      for (bool room = false; !room;)
        room = unread_bytes_besides(body.get()) <= most_unread_bytes || !hang_up_on_slowest(true);
      peer->unread = body;
      auto message = to_wire(reply, *body, keep_alive, with_body);
      co_await wire::async_write(peer->socket, message, completion);
      peer->unread.reset();
    }
  }

  Loop& loop_;
  tcp::acceptor acceptor_;
  Handler handler_;
  std::size_t most_connections_;
  std::list<std::weak_ptr<Peer>> peers_;
};

}  // namespace

Result<std::string> serve(Loop& loop, const Listen& address, Handler handler, std::size_t most_connections) {
  const std::string host = contains(address.address, ":") ? "[" + address.address + "]" : address.address;
  try {
    tcp::acceptor acceptor(loop, {asio::ip::make_address(address.address), address.port});
    const auto port = acceptor.local_endpoint().port();
    const auto listener = std::make_shared<Listener>(loop, std::move(acceptor), std::move(handler), most_connections);
    loop.spawn(listener->accept(), listener);
    return fmt::format("http://{}:{}", host, port);
  } catch (const boost::system::system_error& error) {
    return fail("cannot listen on {}:{}: {}", host, address.port, error.code().message());
  }
}

}  // namespace mcpcanary::web
