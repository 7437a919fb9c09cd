#pragma once

#include "base/json.hpp"
#include "tests/sim/models/host.hpp"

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
    options("tools", tools_);
    ever_legacy_ |= legacy_;
  }

  /// Which replica a request goes to, given the one that its connection leads to.
  std::size_t route(const http::Request& request, std::size_t of_connection) {
    if (affinity_ == "connection") return of_connection;
    for (const auto& [name, value] : request.secret_headers) {
      if (name == "Cookie" && affinity_ == "cookie")
        return parse_integer(value.reveal().substr(std::string_view("replica=").size())).value();
    }
    return requests_++;
  }

  /// What a gateway answers in the server's place; 0 if it passes the request on.
  int status_of_gateway(const std::string& method) const { return method == "server/discover" ? discover_status_ : 0; }
  /// `way` names the fault that the request has met, if any.
  http::Response answer(const http::Request& request, const Json& message, std::size_t replica,
                        const std::string& way) {
    const std::string method = text_at(message, "method");
    const bool in_modern_era = field_value(request.headers, "MCP-Protocol-Version") == "2026-07-28";
    const std::string session = field_value(request.headers, "Mcp-Session-Id");
    Json response = {{"jsonrpc", "2.0"}, {"id", member(message, "id")}};
    Fields headers = {{"content-type", "application/json"}};
    if (affinity_ == "cookie") headers.emplace_back("set-cookie", fmt::format("replica={}; Path=/", replica));
    if (!(in_modern_era ? modern_ : legacy_)) {
      response["error"] = {{"code", -32000}, {"message", "Unsupported protocol version"}};
      return reply(400, dump(response), headers);
    }
    if (!session.empty() && (way == "lost-session" || (local_sessions_ && session != std::to_string(replica))))
      return reply(404, "Session not found");
    if (!message.contains("id")) return reply(202, "", headers);
    if (method == "initialize") headers.emplace_back("mcp-session-id", std::to_string(replica));
    response["result"] = result_of(method, way);
    return reply(200, dump(response), headers);
  }

  /// What goes wrong for a user whose token works, and whose session began on the first replica.
  std::optional<Refusal> call(std::size_t replica, std::optional<Refusal> fault, bool has_older_client) const {
    if (has_older_client && ever_legacy_ && !legacy_) return Refusal{Cause::revision_dropped, 400};
    const bool has_session = !modern_ || discover_status_ != 0;
    if (has_session && local_sessions_ && affinity_ != "cookie" && replica != 0)
      return Refusal{Cause::session_lost, 404};
    const bool harmless = fault && (fault->way == "extra-tool" || (fault->way == "lost-session" && !has_session));
    return harmless ? std::nullopt : std::move(fault);
  }

 private:
  Json result_of(const std::string& method, const std::string& way) const {
    const Json capabilities = {{"tools", Json::object()}};
    if (method == "server/discover") return {{"supportedVersions", {"2026-07-28"}}, {"capabilities", capabilities}};
    if (method == "initialize") return {{"protocolVersion", "2025-11-25"}, {"capabilities", capabilities}};
    if (method == "tools/call") {
      const Json text = {{"type", "text"}, {"text", way == "wrong-result" ? "nothing" : "pong"}};
      return {{"isError", way == "tool-error"}, {"content", Json::array({text})}};
    }
    Json tools = Json::array();
    auto names = way == "empty-list" ? std::vector<std::string>() : tools_;
    if (way == "extra-tool") names.emplace_back("preview");
    for (const std::string& name : names) tools.push_back({{"name", name}, {"inputSchema", {{"type", "object"}}}});
    if (way == "bad-list" && !tools.empty()) tools[0]["inputSchema"] = Json::object();
    return {{"tools", std::move(tools)}};
  }

  bool modern_ = true;
  bool legacy_ = false;
  bool ever_legacy_ = false;
  int discover_status_ = 0;
  /// Only the replica that began a session knows it.
  bool local_sessions_ = false;
  /// What the load balancer keeps on one replica: a "connection", a "cookie" or "nothing".
  std::string affinity_ = "connection";
  std::size_t requests_ = 0;
  std::vector<std::string> tools_ = {"search", "fetch"};
};

}  // namespace mcpcanary::sim
