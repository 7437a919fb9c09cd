#include "daemon/web/site.hpp"

#include <spdlog/spdlog.h>

#include "base/text.hpp"
#include "daemon/web/api.hpp"
#include "daemon/web/assets.hpp"
#include "daemon/web/manual.hpp"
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

constexpr std::string_view api_prefix = "/api/v1/";
/// Stands for /metrics among the paths under the prefix, none of which starts with a slash.
constexpr std::string_view metrics_path = "/metrics";

std::optional<Secret> read_token(const SecretSource& source) {
  return source.is_set() ? std::optional(source.read().value_or(Secret())) : std::nullopt;
}

Result<control::Call, Reply> call_of(const Request& request) {
  if (request.path == metrics_path && is_read(request)) return control::Call{.path = request.path};
  const std::string path =
      request.path.starts_with(api_prefix) ? join(split(request.path.substr(api_prefix.size()), "/"), "/") : "";
  if (is_read(request)) return control::Call{"GET", path, request.query};
  auto body = parse_json(trim(request.body).empty() ? "{}" : request.body);
  if (!body || !body->is_object()) return tl::unexpected(json_error(400, "the body must be a JSON object"));
  return control::Call{request.method, path, request.query, std::move(*body)};
}

}  // namespace

Site::Site(Loop& loop, Engine& engine, TakeSnapshot snapshot) : engine_(engine), snapshot_(std::move(snapshot)) {
  using control::Work;
  for (const Work work : {Work::from_memory, Work::from_database, Work::quick_write, Work::slow_write})
    pools_.try_emplace(work, loop, work == Work::slow_write ? 8 : 1);
}

void Site::finish() {
  finishing_ = true;
  for (auto& pool : pools_) {
    for (Worker& worker : pool.second.workers) worker.join();
  }
}

Task<Reply> Site::answer(Request request) {
  Reply reply = co_await route(std::move(request));
  co_return hardened(std::move(reply));
}

std::optional<Reply> Site::refuse(const Request& request) {
  const Settings& settings = engine_.settings();
  const bool open_to_local_users = is_loopback(settings.listen.address) && !settings.api_token.is_set();
  auto denial = open_to_local_users ? check_host(request, settings.external_url) : std::nullopt;
  if (!denial)
    denial = check_access(request, {read_token(settings.api_token), read_token(settings.admin_token)},
                          settings.external_url);
  if (!denial) return std::nullopt;
  Reply reply = json_error(denial->status, denial->message);
  if (denial->status == 405) reply.headers.emplace_back("Allow", "GET, HEAD");
  // A browser answers Basic with its own dialog, which is wanted only for reading, and not for the console's own token.
  if (denial->status == 401 && is_read(request) && !request.authorization.reveal().starts_with("Bearer "))
    reply.headers.emplace_back("WWW-Authenticate", R"(Basic realm="mcpcanary", charset="UTF-8")");
  if (denial->status == 401) reply.headers.emplace_back("WWW-Authenticate", "Bearer");
  if (denial->wrong_guess && steady_now() >= next_warning_) {
    next_warning_ = steady_now() + 10min;
    spdlog::warn("a request to the daemon's port had a wrong token");
  }
  return reply;
}

// Health checks and the manual reveal nothing, and so need no token.
std::optional<Reply> Site::answer_at_once(const Request& request) {
  if (!is_read(request)) return refuse(request);
  if (request.path == "/healthz") return Reply{.body = "ok\n"};
  if (request.path == "/readyz") {
    return snapshot_(false).database_healthy ? Reply{.body = "ready\n"}
                                             : Reply{.status = 503, .body = "the database cannot be written\n"};
  }
  if (request.path == "/docs") return Reply{.status = 301, .headers = {{"Location", "docs/"}}};
  if (auto refusal = request.path.starts_with("/docs/") ? std::nullopt : refuse(request)) return refusal;
  const std::string path = request.path == "/"        ? "/index.html"
                           : request.path == "/docs/" ? "/docs/README.md"
                                                      : request.path;
  for (const Asset& asset : assets()) {
    if (asset.path != path) continue;
    if (asset.path.ends_with(".md")) return Reply{200, "text/html; charset=utf-8", manual_page(asset.body)};
    return Reply{200, std::string(asset.content_type), std::string(asset.body)};
  }
  return std::nullopt;
}

Task<Reply> Site::route(Request request) {
  using control::Work;
  if (auto reply = answer_at_once(request)) co_return std::move(*reply);
  auto call = call_of(request);
  if (!call) co_return call.error();
  const bool own = is_read(request) && (call->path == metrics_path || is_status_route(call->path));
  const auto work = own ? Work::from_memory : control::work_of(*call);
  if (!work) co_return json_error(404, "there is no such route");
  // Fewer than the listener's connections, so that it always has some to spare for an ack and for a health check.
  if (in_hand_ > (work == Work::quick_write ? 44 : 40) || finishing_)
    co_return json_error(503, "too many requests are waiting; try again");
  const Instant asked_at = steady_now();
  ++in_hand_;
  const Semaphore::Permit counted(nullptr, [this](void* /*none*/) {
    if (--in_hand_ == 0) metrics_.reset();
  });
  Reply reply = co_await render(pools_.at(*work), std::move(*call), asked_at);
  if (work == Work::quick_write && reply.status == 200) co_await engine_.read_controls();
  co_return reply;
}

Task<Reply> Site::render(Pool& pool, control::Call call, Instant asked_at) {
  const auto turn = co_await pool.places.acquire();
  if (pool.idle.empty()) pool.idle.push_back(&pool.workers.emplace_back());
  const std::shared_ptr<Worker> worker(pool.idle.back(), [&pool](Worker* done) { pool.idle.push_back(done); });
  pool.idle.pop_back();
  if (call.path == metrics_path) co_return co_await render_metrics_once(*worker, asked_at);
  const auto reply = std::make_shared<Reply>();
  std::function<void()> job = [reply, make = job_for(std::move(call))] { *reply = make(); };
  co_await worker->run(std::move(job));
  co_return std::move(*reply);
}

std::function<Reply()> Site::job_for(control::Call call) {
  Snapshot snapshot = snapshot_(call.path == "keys");
  auto recent = engine_.recent_history(field_value(call.query, "name"));
  return [this, call = std::move(call), snapshot = std::move(snapshot), recent = std::move(recent),
          settings = engine_.shared_settings()] {
    control::Context context(*settings, &snapshot, [this] { return !finishing_; });
    if (is_status_route(call.path)) return answer_status_route(call, context, recent);
    const control::Outcome outcome = control::answer(call, context);
    return json_reply(outcome.status, outcome.body);
  };
}

Task<Reply> Site::render_metrics_once(Worker& worker, Instant asked_at) {
  if (!metrics_ || metrics_taken_at_ < asked_at) {
    metrics_taken_at_ = steady_now();
    const auto text = std::make_shared<std::string>();
    std::function<void()> job = [text, snapshot = snapshot_(false)] { *text = render_metrics(snapshot); };
    co_await worker.run(std::move(job));
    metrics_ = text;
  }
  co_return Reply{.content_type = "text/plain; version=0.0.4; charset=utf-8", .shared_body = metrics_};
}

}  // namespace mcpcanary::web
