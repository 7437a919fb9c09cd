#pragma once

#include "base/json.hpp"
#include "probes/mcp/report.hpp"

// JSON-RPC messages and headers of the five MCP revisions. No I/O.
namespace mcpcanary::mcp {

inline constexpr const char* sse_revision = "2024-11-05";
inline constexpr const char* newest_legacy_revision = "2025-11-25";
/// The first without a handshake or sessions.
inline constexpr const char* modern_revision = "2026-07-28";

inline constexpr const char* header_annotation = "x-mcp-header";

inline constexpr int method_not_found = -32601;
inline constexpr int unsupported_version = -32022;

template <class T>
using Attempt = Result<T, Failure>;

tl::unexpected<Failure> http_failure(http::Response response);
tl::unexpected<Failure> failed(Failure::Kind kind, std::string detail);

/// A failure in one line, without the given secrets.
std::string describe(const Failure& failure, const std::vector<Secret>& secrets);

Json initialize_params(const std::string& revision);
/// What every modern request carries in `params._meta`.
Json modern_meta();
/// The reply to a server's own request, or null if `message` is not one.
Json answer_to_server(const Json& message);
bool is_response_to(const Json& message, int id);
/// The `result` of a response, or its `error` as a failure.
Attempt<Json> result_of(Json response);

/// What a failed `server/discover` says about the server's era.
enum class EraHint { none, retry, legacy, incompatible };
EraHint era_hint(const Failure& failure);

/// Whether a request was refused, or was sent and got no answer. A gateway may do either to a method that it does not
/// know.
bool is_turned_away(const Failure& failure);
/// For the reply to a request within a session.
bool says_session_is_unknown(const http::Response& response);

/// Wraps text that a header cannot carry as it is.
std::string header_value(std::string_view text);
/// The Mcp-Param headers that a tool's schema asks for. Fails if its annotations are invalid.
Result<Fields> parameter_headers(const Json& input_schema, const Json& arguments);

/// The texts in a result of tools/call, resources/read or prompts/get.
std::vector<std::string> result_texts(const Json& result);
/// All of them as one, structured content included.
std::string result_text(const Json& result);

}  // namespace mcpcanary::mcp
