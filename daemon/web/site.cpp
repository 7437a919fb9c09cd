#include "daemon/web/site.hpp"

#include "base/crypto.hpp"
#include "base/text.hpp"
#include "daemon/web/api.hpp"
#include "daemon/web/assets.hpp"
#include "daemon/web/metrics.hpp"

namespace mcpcanary::web {
namespace {

Reply with_headers(Reply reply, const Fields& headers) {
  reply.headers.insert(reply.headers.end(), headers.begin(), headers.end());
  return reply;
}

Reply hardened(Reply reply) {
  return with_headers(
      std::move(reply),
      {{"Content-Security-Policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"},
       {"X-Content-Type-Options", "nosniff"},
       {"Referrer-Policy", "no-referrer"},
       {"Cache-Control", "no-store"}});
}

/// What needs neither the database nor rendering. Health checks reveal nothing, and so need no token.
std::optional<Reply> answer_at_once(const Request& request, const SecretSource& api_token,
                                    const Site::TakeSnapshot& snapshot) {
  if (request.method != "GET" && request.method != "HEAD") {
    return with_headers(json_error(405, "this port is read-only"), {{"Allow", "GET, HEAD"}});
  }
  if (request.path == "/healthz") return Reply{.body = "ok\n"};
  if (request.path == "/readyz") {
    return snapshot(false).database_healthy ? Reply{.body = "ready\n"}
                                            : Reply{.status = 503, .body = "the database cannot be written\n"};
  }
  if (api_token.is_set() && !presents_token(request.authorization, api_token.read().value_or(Secret()))) {
    return with_headers(
        json_error(401, "send api_token as a Bearer token, or as the password of Basic"),
        {{"WWW-Authenticate", R"(Basic realm="mcpcanary", charset="UTF-8")"}, {"WWW-Authenticate", "Bearer"}});
  }
  for (const Asset& asset : assets) {
    if (asset.path == (request.path == "/" ? "/index.html" : request.path))
      return Reply{200, std::string(asset.content_type), std::string(asset.body)};
  }
  return std::nullopt;
}

}  // namespace

bool presents_token(const Secret& authorization, const Secret& token) {
  const auto words = split(authorization.reveal(), " ");
  if (token.empty() || words.size() < 2) return false;
  const std::string_view value = trim(trim(authorization.reveal()).substr(words[0].size()));
  if (lower(words[0]) == "bearer") return same_secret(value, token.reveal());
  const std::string pair = lower(words[0]) == "basic" ? decode_base64(value).value_or("") : "";
  return contains(pair, ":") && same_secret(pair.substr(pair.find(':') + 1), token.reveal());
}

Task<Reply> Site::answer(Request request) {
  Reply reply = co_await route(std::move(request));
  co_return hardened(std::move(reply));
}

Task<Reply> Site::route(Request request) {
  if (auto reply = answer_at_once(request, api_token_, snapshot_)) co_return std::move(*reply);
  // Fewer than the listener's connections, so that it always has one to spare for a health check.
  constexpr std::size_t most_waiting = 40;
  if (waiting_ >= most_waiting) co_return json_error(503, "too many requests are waiting; try again");
  const Instant asked_at = steady_now();
  ++waiting_;
  const auto turn = co_await rendering_.acquire();
  --waiting_;
  Reply reply = co_await render(std::move(request), asked_at);
  if (waiting_ == 0) metrics_.reset();
  co_return reply;
}

Task<Reply> Site::render(Request request, Instant asked_at) {
  const auto reply = std::make_shared<Reply>();
  if (request.path != "/metrics") {
    Snapshot taken = snapshot_(request.path == keys_route);
    std::function<void()> job = [this, reply, request = std::move(request), snapshot = std::move(taken)] {
      *reply = answer_api(request, snapshot, database_);
    };
    co_await renderer_.run(std::move(job));
    co_return std::move(*reply);
  }
  if (!metrics_ || metrics_taken_at_ < asked_at) {
    metrics_taken_at_ = steady_now();
    std::function<void()> job = [reply, snapshot = snapshot_(false)] { reply->body = render_metrics(snapshot); };
    co_await renderer_.run(std::move(job));
    metrics_ = std::make_shared<std::string>(std::move(reply->body));
  }
  co_return Reply{.content_type = "text/plain; version=0.0.4; charset=utf-8", .shared_body = metrics_};
}

}  // namespace mcpcanary::web
