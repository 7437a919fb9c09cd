#include "daemon/public/public_server.hpp"

#include <sys/resource.h>

#include "base/text.hpp"

namespace mcpcanary::customers {
namespace {

/// An older edition comes from a daemon that is stuck, and may say that all is well when it is not.
constexpr Duration longest_trusted = 1min;

web::Reply reply_from(const Edition* edition, const web::Request& request) {
  if (request.method != "GET" && request.method != "HEAD")
    return {.status = 405, .body = "This page can only be read.\n", .headers = {{"Allow", "GET, HEAD"}}};
  if (edition == nullptr || steady_now() - edition->made_at > longest_trusted)
    return {.status = 503, .body = "The status is not known right now.\n", .headers = {{"Retry-After", "5"}}};
  const web::Reply* found = find_in(edition->replies, form_unescape(replace_all(request.path, "+", "%2B")));
  return found == nullptr ? web::Reply{.status = 404, .body = "There is no such page.\n"} : *found;
}

}  // namespace

PublicServer::~PublicServer() {
  loop_.stop();
  if (thread_.joinable()) thread_.join();
}

Result<std::string> PublicServer::start(const Listen& address) {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  auto url = web::serve(loop_, address, std::bind_front(&PublicServer::answer, this),
                        limits::public_connections(files.rlim_cur));
  if (url) thread_ = std::thread([this] { loop_.run(); });
  return url;
}

void PublicServer::publish(std::shared_ptr<const Edition> edition) {
  const std::lock_guard lock(mutex_);
  edition_.swap(edition);
}

Task<web::Reply> PublicServer::answer(web::Request request) {
  std::unique_lock lock(mutex_);
  const auto edition = edition_;
  lock.unlock();
  web::Reply reply = reply_from(edition.get(), request);
  reply.headers.insert(reply.headers.end(),
                       {{"Content-Security-Policy",
                         "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'"},
                        {"X-Content-Type-Options", "nosniff"},
                        {"Access-Control-Allow-Origin", "*"},
                        {"Cache-Control", reply.status == 200 ? "public, max-age=10" : "no-store"}});
  co_return reply;
}

}  // namespace mcpcanary::customers
