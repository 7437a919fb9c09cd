#include "tests/sim/models/server.hpp"

#include <fmt/chrono.h>

#include "base/json.hpp"
#include "base/text.hpp"

namespace mcpcanary::sim {
namespace {

constexpr Duration cache_life = 10min;
constexpr Duration cooldown = 30s;

std::string presented_token(const http::Request& request) {
  if (request.secret_headers.empty()) return "";
  const auto& [name, value] = request.secret_headers.front();
  if (name == "Authorization") return std::string(value.reveal().substr(std::string_view("Bearer ").size()));
  return name == "X-API-Key" ? std::string(value.reveal()) : "";
}

}  // namespace

void Server::set(Options& options) {
  Host::set(options);
  int replicas = static_cast<int>(replicas_.size());
  std::optional<Duration> certificate_left;
  options("replicas", replicas);
  options("certificate_left", certificate_left);
  options("empty_refusals", empty_refusals_);
  options("introspects", introspects_);
  options("guarded", guarded_);
  options("takes_unsigned_tokens", takes_unsigned_tokens_);
  options("cache_frozen", cache_frozen_);
  options("verifier_broken", verifier_broken_);
  options("last_replica_broken", last_replica_broken_);
  options("takes_opaque_tokens", takes_opaque_tokens_);
  options("wrong_audience", wrong_audience_);
  options("algorithm", algorithm_);
  options("scope", scope_);
  options("clock_ahead", clock_ahead_);
  options("status", status_);
  options("anonymous_status", anonymous_status_);
  options("serves_html", serves_html_);
  options("tools", tools_);
  options("tool_fails", tool_fails_);
  options("tool_result", tool_result_);
  replicas_.resize(std::clamp(replicas, 1, 100));
  if (certificate_left) certificate_expiry_ = wall_now() + *certificate_left;
}

std::optional<Refusal> Server::check_signature(const Key& signer, Replica& replica) {
  const Time now = wall_now();
  const auto same_kid = [&](const Key& key) { return key.kid == signer.kid; };
  const bool expired = !replica.fetched_at || (!cache_frozen_ && now >= *replica.fetched_at + cache_life);
  const bool unknown = std::none_of(replica.keys.begin(), replica.keys.end(), same_kid);
  if (expired || (unknown && !cache_frozen_ && now >= *replica.tried_at + cooldown)) {
    replica.tried_at = now;
    const auto fetched = issuer_.fetch_keys(fmt::format("{} {}", name(), &replica - replicas_.data()));
    if (!fetched) return Refusal{issuer_.fault(), 401, "could not fetch the JSON Web Key Set"};
    replica.keys = *fetched;
    replica.fetched_at = now;
  }
  if (has(replica.keys, signer)) return std::nullopt;
  const bool kid_known = std::any_of(replica.keys.begin(), replica.keys.end(), same_kid);
  return Refusal{issuer_.why_missing(signer), 401,
                 kid_known ? "signature verification failed" : "no applicable key found in the JSON Web Key Set"};
}

std::optional<Refusal> Server::check_claims(const Claims& token) const {
  const Time now = wall_now();
  if (now + clock_ahead_ >= token.expires_at) {
    return Refusal{now < token.expires_at ? Cause::clock_skew : Cause::probe_token_expired, 401, "token expired"};
  }
  if (wrong_audience_ || (!token.audience.empty() && token.audience != url())) {
    return Refusal{Cause::claims_mismatch, 401, "unexpected aud claim value"};
  }
  if (!has(split(token.scope, " "), scope_)) return Refusal{Cause::insufficient_scope, 403, "insufficient scope"};
  if (introspects_ && token.revoked) return Refusal{Cause::token_revoked, 401, "invalid token"};
  return std::nullopt;
}

std::optional<Refusal> Server::authorize(const Claims* token, std::size_t replica) {
  if (!guarded_) return std::nullopt;
  if (token == nullptr) return Refusal{Cause::auth_rejected, 401, "invalid token"};
  if (verifier_broken_) return Refusal{Cause::verifier_failure, 401, "invalid token"};
  if (last_replica_broken_ && replica == replicas_.size() - 1) {
    return Refusal{Cause::intermittent_rejection, 401, "invalid token"};
  }
  if (!token->signer) {
    return takes_opaque_tokens_ ? check_claims(*token) : Refusal{Cause::auth_rejected, 401, "invalid token"};
  }
  if (algorithm_ != "EdDSA") return Refusal{Cause::algorithm_rejected, 401, "alg (Algorithm) header value not allowed"};
  const auto refusal = check_signature(*token->signer, replicas_[replica]);
  return refusal ? refusal : check_claims(*token);
}

std::optional<Refusal> Server::failure_before_the_guard() const {
  if (status_ != 200) return Refusal{status_ == 429 ? Cause::rate_limited : Cause::http_error, status_};
  if (serves_html_) return Refusal{Cause::protocol_error, 200, "<html>Welcome</html>"};
  return std::nullopt;
}

std::optional<Refusal> Server::call(const Claims* token, std::size_t replica) {
  if (const auto cause = outage()) return Refusal{*cause, 0};
  if (auto failure = failure_before_the_guard()) return failure;
  if (token == nullptr && anonymous_status_ != 0) return Refusal{Cause::http_error, anonymous_status_};
  if (auto refusal = authorize(token, replica % replicas_.size())) return refusal;
  if (tool_fails_) return Refusal{Cause::tool_failure, 200};
  if (tool_result_ != "pong") return Refusal{Cause::assertion_failed, 200};
  return std::nullopt;
}

http::Response Server::refuse(const Refusal& refusal) const {
  const std::tm date = fmt::gmtime(static_cast<std::time_t>(unix_seconds(wall_now() + clock_ahead_)));
  Fields headers = {{"date", fmt::format("{:%a, %d %b %Y %H:%M:%S} GMT", date)}};
  if (!empty_refusals_) {
    const char* code = refusal.status == 403 ? "insufficient_scope" : "invalid_token";
    headers.emplace_back("www-authenticate",
                         fmt::format(R"(Bearer error="{}", error_description="{}")", code, refusal.words));
  }
  return reply(refusal.status, "", std::move(headers));
}

Json Server::result_of(const std::string& method) const {
  if (method == "server/discover") {
    return {{"supportedVersions", {"2026-07-28"}}, {"capabilities", {{"tools", Json::object()}}}};
  }
  if (method == "tools/call") {
    return {{"isError", tool_fails_}, {"content", Json::array({{{"type", "text"}, {"text", tool_result_}}})}};
  }
  Json tools = Json::array();
  for (const std::string& tool : tools_) tools.push_back({{"name", tool}});
  return {{"tools", std::move(tools)}};
}

http::Response Server::answer(const http::Request& request, Connection& connection) {
  if (const auto failure = failure_before_the_guard()) return reply(failure->status, failure->words);
  if (!connection.replica) connection.replica = connections_++;
  const std::string token = presented_token(request);
  if (token.empty() && anonymous_status_ != 0) return reply(anonymous_status_);
  const bool unsigned_token = takes_unsigned_tokens_ && token.ends_with('.');
  const auto refusal = authorize(issuer_.decode(token), *connection.replica % replicas_.size());
  if (refusal && !unsigned_token) return refuse(*refusal);

  const Json message = Json::parse(request.body);
  http::Response response = reply(
      200, dump({{"jsonrpc", "2.0"}, {"id", member(message, "id")}, {"result", result_of(text_at(message, "method"))}}),
      {{"content-type", "application/json"}});
  response.certificate_expiry = certificate_expiry_;
  return response;
}

}  // namespace mcpcanary::sim
