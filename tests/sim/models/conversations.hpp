#pragma once

#include "base/json.hpp"
#include "tests/sim/models/issuer.hpp"

namespace mcpcanary::sim {

/// What a server says to a request that has got past its guard: its eras, sessions and tools.
class Conversations {
 public:
  void set(Options& options) {
    options("modern", modern_);
    options("legacy", legacy_);
    options("discover_status", discover_status_);
    options("local_sessions", local_sessions_);
    options("affinity", affinity_);
    options("stream_breaks", stream_breaks_);
    options("keeps_token", keeps_token_);
    options("tools", tools_);
    ever_legacy_ |= legacy_;
  }

  /// Which replica a request goes to, given the one that its connection leads to.
  std::size_t route(const http::Request& request, std::size_t of_connection) {
    if (affinity_ == "connection") return of_connection;
    if (const Session* session = session_of(request); session != nullptr && affinity_ == "session")
      return session->replica;
    for (const auto& [name, value] : request.secret_headers) {
      if (name == "Cookie" && affinity_ == "cookie")
        return parse_integer(value.reveal().substr(std::string_view("replica=").size())).value();
    }
    return requests_++;
  }

  /// What a gateway answers in the server's place; 0 if it passes the request on.
  int status_of_gateway(const std::string& method) const { return method == "server/discover" ? discover_status_ : 0; }
  /// A GET opens the session's stream, and a DELETE ends the session.
  http::Response answer_without_message(const http::Request& request) {
    if (Session* session = session_of(request)) session->broken |= stream_breaks_ && request.method == "GET";
    if (request.method == "DELETE") sessions_.erase(field_value(request.headers, "Mcp-Session-Id"));
    return reply(request.method == "DELETE" ? 200 : 405);
  }

  /// `way` names the fault that the request has met, if any. `token` may be null.
  http::Response answer(const http::Request& request, const Json& message, std::size_t replica, const std::string& way,
                        const Claims* token) {
    const std::string method = text_at(message, "method");
    const bool in_modern_era = field_value(request.headers, "MCP-Protocol-Version") == "2026-07-28";
    const Session* session = session_of(request);
    Json response = {{"jsonrpc", "2.0"}, {"id", member(message, "id")}};
    Fields headers = {{"content-type", "application/json"}};
    if (affinity_ == "cookie") headers.emplace_back("set-cookie", fmt::format("replica={}; Path=/", replica));
    if (!(in_modern_era ? modern_ : legacy_)) {
      response["error"] = {{"code", -32000}, {"message", "Unsupported protocol version"}};
      return reply(400, dump(response), headers);
    }
    if (session != nullptr && (way == "lost-session" || (local_sessions_ && session->replica != replica)))
      return reply(404, "Session not found");
    if (session != nullptr && (session->broken || (keeps_token_ && true_now() >= session->first_token_expiry)))
      return reply(500);
    if (!message.contains("id")) return reply(202, "", headers);
    if (method == "initialize") {
      const std::string id = std::to_string(++sessions_begun_);
      sessions_[id] = {replica, token == nullptr ? Time::max() : token->expires_at};
      headers.emplace_back("mcp-session-id", id);
    }
    response["result"] = result_of(method, text_at(member(message, "params"), "name"), way);
    if (in_modern_era) response["result"].update({{"resultType", "complete"}, {"ttlMs", 0}, {"cacheScope", "private"}});
    if (way == "null-error") response["error"] = nullptr;
    return reply(200, dump(response), headers);
  }

  /// What goes wrong for a user whose token works, and whose session began on the first replica.
  std::optional<Refusal> call(std::size_t replica, std::optional<Refusal> fault, bool has_older_client) const {
    if (has_older_client && ever_legacy_ && !legacy_) return Refusal{Cause::revision_dropped, 400};
    const bool has_session = !modern_ || discover_status_ != 0;
    if (has_session && local_sessions_ && affinity_ != "session" && replica != 0)
      return Refusal{Cause::session_lost, 404};
    if (has_session && stream_breaks_) return Refusal{Cause::http_error, 500};
    // The older clients are the ones that stay connected for longer than a token lasts.
    if (has_session && keeps_token_ && has_older_client) return Refusal{Cause::session_keeps_token, 500};
    const bool harmless = fault && (fault->way == "extra-tool" || (fault->way == "lost-session" && !has_session));
    return harmless ? std::nullopt : std::move(fault);
  }

 private:
  struct Session {
    std::size_t replica = 0;
    Time first_token_expiry;
    bool broken = false;
  };

  Session* session_of(const http::Request& request) {
    return find_in(sessions_, field_value(request.headers, "Mcp-Session-Id"));
  }

  Json result_of(const std::string& method, const std::string& tool, const std::string& way) const {
    const Json capabilities = {{"tools", Json::object()}};
    if (method == "server/discover") return {{"supportedVersions", {"2026-07-28"}}, {"capabilities", capabilities}};
    if (method == "initialize") {
      const Json info = {{"name", "model"}, {"version", "1"}};
      return {{"protocolVersion", "2025-11-25"}, {"capabilities", capabilities}, {"serverInfo", info}};
    }
    if (method == "tools/call") {
      const Json text = {{"type", "text"}, {"text", way == "wrong-result" ? "nothing" : "pong"}};
      const bool fails =
          way == "tool-error" || way == "new-argument" || (way == "second-tool-error" && tool == "fetch");
      return {{"isError", fails}, {"content", Json::array({text})}};
    }
    Json tools = Json::array();
    auto names = way == "empty-list" ? std::vector<std::string>() : tools_;
    if (way == "extra-tool") names.emplace_back("preview");
    for (const std::string& name : names) tools.push_back({{"name", name}, {"inputSchema", {{"type", "object"}}}});
    if (way == "bad-list" && !tools.empty()) tools[0]["inputSchema"] = Json::object();
    for (Json& each : tools) {
      if (way == "new-argument") each["inputSchema"]["required"] = {"tenant"};
    }
    return {{"tools", std::move(tools)}};
  }

  bool modern_ = true;
  bool legacy_ = false;
  bool ever_legacy_ = false;
  int discover_status_ = 0;
  /// Only the replica that began a session knows it.
  bool local_sessions_ = false;
  /// What the load balancer keeps on one replica: a "connection", a "session", a "cookie" or "nothing". Users' clients
  /// return no cookie.
  std::string affinity_ = "connection";
  /// A session fails once its client has opened the GET stream, as users' clients do.
  bool stream_breaks_ = false;
  /// A session fails once the token that began it has expired.
  bool keeps_token_ = false;
  std::map<std::string, Session> sessions_;
  std::size_t sessions_begun_ = 0;
  std::size_t requests_ = 0;
  std::vector<std::string> tools_ = {"search", "fetch"};
};

}  // namespace mcpcanary::sim
