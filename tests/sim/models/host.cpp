#include "tests/sim/models/host.hpp"

namespace mcpcanary::sim {
namespace {

/// Any HTTP status is a way to fail too.
const std::map<std::string, std::pair<Stage, Refusal>> ways_to_fail = {
    {"no-dns", {Stage::arrival, {Cause::dns_failure, 0, "the name does not resolve"}}},
    {"refusing", {Stage::arrival, {Cause::connect_failure, 0, "the connection was refused"}}},
    {"reset", {Stage::arrival, {Cause::connect_failure, 0, "the connection closed without a reply"}}},
    {"bad-tls", {Stage::arrival, {Cause::tls_failure, 0, "the certificate is self-signed"}}},
    {"hanging", {Stage::arrival, {Cause::timeout, 0, "no reply came in time"}}},
    {"firewall", {Stage::arrival, {Cause::request_blocked, 403, "<html><h1>Sorry, you have been blocked</h1></html>"}}},
    {"throttling", {Stage::arrival, {Cause::rate_limited, 403, "rate limit exceeded", {{"retry-after", "30"}}}}},
    {"web-page", {Stage::arrival, {Cause::protocol_error, 200, "<html>Welcome</html>"}}},
    {"broken-verifier", {Stage::guard, {Cause::verifier_failure, 401, "invalid token"}}},
    {"dropped-header", {Stage::guard, {Cause::auth_rejected, 401, "Missing Authorization header"}}},
    {"wrong-audience", {Stage::guard, {Cause::claims_mismatch, 401, "unexpected aud claim value"}}},
    {"new-scope", {Stage::guard, {Cause::insufficient_scope, 403, "insufficient scope"}}},
    {"other-algorithm", {Stage::guard, {Cause::algorithm_rejected, 401, "alg (Algorithm) header value not allowed"}}},
    {"wrong-keys",
     {Stage::guard, {Cause::stale_jwks_cache, 401, "Jwks doesn't have key to match kid or alg from Jwt"}}},
    {"lost-session", {Stage::conversation, {Cause::session_lost, 404, "Session not found"}}},
    {"bad-list", {Stage::conversation, {Cause::protocol_error, 200}}},
    {"null-error", {Stage::conversation, {Cause::protocol_error, 200}}},
    {"empty-list", {Stage::conversation, {Cause::tools_changed, 200}}},
    {"extra-tool", {Stage::conversation, {Cause::tools_changed, 200}}},
    {"new-argument", {Stage::conversation, {Cause::contract_broken, 200}}},
    {"second-tool-error", {Stage::conversation, {Cause::tool_failure, 200}}},
    {"tool-error", {Stage::conversation, {Cause::tool_failure, 200}}},
    {"wrong-result", {Stage::conversation, {Cause::assertion_failed, 200}}}};

/// A fault can be confined to one kind of caller as it can to an endpoint.
std::string_view part_for(Caller caller) {
  return caller == Caller::user ? "users" : caller == Caller::server ? "servers" : "monitor";
}

double fraction(std::uint64_t bits) { return static_cast<double>(bits >> 11U) * 0x1p-53; }

}  // namespace

http::Response reply(int status, std::string body, Fields headers) {
  return {.status = status, .headers = std::move(headers), .body = std::move(body)};
}

http::Response reply(const Refusal& refusal) {
  if (refusal.status != 0) return reply(refusal.status, refusal.words, refusal.headers);
  const http::Fault fault = refusal.way == "no-dns"    ? http::Fault::dns
                            : refusal.way == "bad-tls" ? http::Fault::tls
                            : refusal.way == "hanging" ? http::Fault::timeout
                                                       : http::Fault::connect;
  return {.error = http::Error{fault, refusal.words, refusal.way == "hanging" || refusal.way == "reset"}};
}

void Host::fail(const std::string& way, Options& options) {
  const auto status = static_cast<int>(parse_integer(way).value_or(0));
  Fault fault{{status == 429 ? Cause::rate_limited : Cause::http_error, status}, Stage::arrival};
  if (ways_to_fail.contains(way)) {
    std::tie(fault.stage, fault.refusal) = ways_to_fail.at(way);
  } else if (status < 400 || status > 599) {
    throw BadLine("there is no way to fail called " + way);
  }
  std::optional<Duration> lasts;
  std::optional<Duration> retry_after;
  options("part", fault.parts);
  options("share", fault.share);
  options("of", fault.of);
  options("for", lasts);
  options("lag", fault.lag);
  options("retry_after", retry_after);
  options.expect_no_more();
  expect_one_of(fault.of, {"requests", "connections", "replicas"});
  for (const std::string& part : fault.parts) {
    expect_one_of(part,
                  {"jwks", "token", "login", "metadata", "introspection", "proxy", "users", "servers", "monitor"});
  }
  if (lasts) fault.until = fault.from + *lasts;
  if (retry_after) fault.refusal.headers = {{"retry-after", std::to_string(*retry_after / 1s)}};
  fault.refusal.culprit = {name_, join(fault.parts, ","), hidden_ || has(fault.parts, "servers")};
  fault.refusal.way = way;
  faults_.push_back(std::move(fault));
}

std::optional<Refusal> Host::meet(const Connection& connection, std::initializer_list<std::string_view> parts,
                                  Stage stage, double replica) const {
  if (auto refusal = address == nullptr ? std::nullopt : address->meet(connection, {}, stage)) return refusal;
  const auto concerned = [&](const std::string& part) {
    return has(parts, part) || part == part_for(connection.caller);
  };
  for (std::size_t index = faults_.size(); index-- > 0;) {
    const Fault& fault = faults_[index];
    if (fault.stage != stage ||
        (!fault.parts.empty() && std::none_of(fault.parts.begin(), fault.parts.end(), concerned)))
      continue;
    // An open connection needs no lookup and no handshake.
    if (connection.requests > 0 && (fault.refusal.way == "no-dns" || fault.refusal.way == "bad-tls")) continue;
    // The fault takes `lag` to spread, and so does its repair.
    const Time now = true_now();
    const Duration extent = now < fault.until ? now - fault.from + 1ms : fault.until + fault.lag - now;
    const double share = fault.share * std::min(1.0, in_seconds(extent) / in_seconds(fault.lag + 1ms));
    std::uint64_t luck = scramble(connection.luck, index);
    for (const char letter : name_) luck = luck * 31 + letter;
    const double place =
        fault.of == "replicas" ? replica : fraction(scramble(luck, fault.of == "requests" ? connection.requests : 0));
    if (place < share) return fault.refusal;
  }
  return std::nullopt;
}

}  // namespace mcpcanary::sim
