#include "daemon/service/reload_socket.hpp"

#include <sys/socket.h>
#include <unistd.h>

#include <boost/asio/local/stream_protocol.hpp>
#include <boost/asio/read.hpp>
#include <boost/asio/redirect_error.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <boost/asio/write.hpp>

#include "base/limits.hpp"

namespace mcpcanary {
namespace {

using Local = asio::local::stream_protocol;

/// The reply after a success starts with it. Any other is the reason for a failure.
constexpr std::string_view reloaded = "reloaded";

/// An abstract name, which needs no folder and goes with the process.
Local::endpoint socket_of(int process) { return {'\0' + fmt::format("mcpcanary/reload/{}", process)}; }

std::optional<ucred> peer_of(Local::socket& socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  return getsockopt(socket.native_handle(), SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 ? std::optional(peer)
                                                                                        : std::nullopt;
}

Task<> answer_reloads(Local::acceptor acceptor, std::function<Task<Result<std::string>>()> reload) {
  for (;;) {
    boost::system::error_code error;
    Local::socket socket = co_await acceptor.async_accept(asio::redirect_error(asio::use_awaitable, error));
    if (error) {
      co_await sleep_for(100ms);
      continue;
    }
    const auto peer = peer_of(socket);
    Result<std::string> outcome = fail("only root and the daemon's own user may reload it");
    if (peer && (peer->uid == 0 || peer->uid == geteuid())) outcome = co_await reload();
    // So little fits the socket's buffer, and a client that does not read holds up no other.
    const std::string reply =
        (outcome ? std::string(reloaded) + *outcome : outcome.error()).substr(0, limits::reload_reply_bytes);
    co_await asio::async_write(socket, asio::buffer(reply), asio::redirect_error(asio::use_awaitable, error));
  }
}

}  // namespace

Result<void> serve_reloads(Loop& loop, std::function<Task<Result<std::string>>()> reload) {
  try {
    loop.spawn(answer_reloads(Local::acceptor(loop, socket_of(getpid())), std::move(reload)));
    return {};
  } catch (const boost::system::system_error& error) {
    return fail("{}", error.code().message());
  }
}

Result<std::string> ask_to_reload(int process) {
  asio::io_context io;
  Local::socket socket(io);
  boost::system::error_code error;
  socket.connect(socket_of(process), error);
  if (error || peer_of(socket).value_or(ucred()).pid != process)
    return fail("no mcpcanary daemon answers as process {}", process);
  std::string reply;
  asio::read(socket, asio::dynamic_buffer(reply, limits::reload_reply_bytes), error);
  if (reply.starts_with(reloaded)) return reply.substr(reloaded.size());
  return fail("{}", reply.empty() ? "the daemon ended during the reload; its log says why" : reply);
}

}  // namespace mcpcanary
