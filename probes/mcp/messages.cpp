#include "probes/mcp/messages.hpp"

#include <set>

#include "base/text.hpp"
#include "base/version.hpp"
#include "config/settings.hpp"
#include "probes/http/challenge.hpp"

namespace mcpcanary::mcp {
namespace {

Json client_info() { return {{"name", "mcpcanary"}, {"version", version}}; }

std::optional<int> error_code(const Json& message) {
  const Json& code = member(member(message, "error"), "code");
  return code.is_number_integer() ? std::optional(code.get<int>()) : std::nullopt;
}

bool mentions_annotation(const Json& schema) {
  return member(schema, header_annotation).is_string() ||
         (schema.is_structured() && std::any_of(schema.begin(), schema.end(), mentions_annotation));
}

/// `path` names the schema within the tool's definition.
Result<void> mirror_parameters(const Json& schema, const Json& value, const std::string& path, Fields& headers,
                               std::set<std::string>& seen) {
  if (!schema.is_object()) return {};
  if (schema.contains(header_annotation)) {
    const std::string name = text_at(schema, header_annotation);
    const std::string type = text_at(schema, "type");
    if (!is_http_token(name)) return fail("the x-mcp-header of {} is not a valid header name", path);
    if (!seen.insert(lower(name)).second) return fail("{} and another parameter share the x-mcp-header {}", path, name);
    if (type != "string" && type != "integer" && type != "boolean")
      return fail("the x-mcp-header {} is on {}, which is not a string, integer or boolean", name, path);
    if (!value.is_null()) {
      headers.emplace_back("Mcp-Param-" + name, header_value(as_text(value)));
    }
  }
  for (const auto& keyword : schema.items()) {
    const bool holds_data = has(std::array{"properties", "default", "examples", "const", "enum"}, keyword.key());
    if (!holds_data && mentions_annotation(keyword.value()))
      return fail("an x-mcp-header sits under {}.{}", path, keyword.key());
  }
  for (const auto& property : member(schema, "properties").items()) {
    const std::string inner = path + ".properties." + truncate(property.key(), 60);
    if (auto nested = mirror_parameters(property.value(), member(value, property.key()), inner, headers, seen); !nested)
      return nested;
  }
  return {};
}

}  // namespace

tl::unexpected<Failure> http_failure(http::Response response) {
  // A failure is kept through a whole experiment, and only its start is ever read.
  constexpr std::size_t most_kept = 64 * limits::kibibyte;
  if (response.body.capacity() > most_kept) response.body.substr(0, most_kept).swap(response.body);
  Failure failure;
  if (!response.error) failure.code = error_code(parse_json(response.body).value_or(Json()));
  failure.response = std::move(response);
  return tl::unexpected(std::move(failure));
}

tl::unexpected<Failure> failed(Failure::Kind kind, std::string detail) {
  Failure failure;
  failure.kind = kind;
  failure.detail = std::move(detail);
  return tl::unexpected(std::move(failure));
}

std::string describe(const Failure& failure, const std::vector<Secret>& secrets) {
  std::string prefix = failure.method.empty() || failure.rejected ? "" : failure.method + " gave ";
  if (failure.needs_stream) prefix.insert(0, "it works until a client opens the GET stream, and then: ");
  if (failure.kind != Failure::Kind::http && failure.kind != Failure::Kind::lost_session)
    return prefix + scrub(failure.detail, secrets);
  const auto challenge = http::bearer_challenge(failure.response.all_headers("www-authenticate"));
  const std::string description = challenge.parameter("error_description");
  const std::string said =
      description.empty() && failure.response.body.empty() ? challenge.parameter("error") : description;
  if (said.empty() || failure.response.error) return prefix + failure.response.describe(secrets);
  return fmt::format("{}HTTP {} ({})", prefix, failure.response.status, scrub(said, secrets, 200));
}

Json initialize_params(const std::string& revision) {
  return {{"protocolVersion", revision}, {"capabilities", Json::object()}, {"clientInfo", client_info()}};
}

Json modern_meta() {
  return {{"io.modelcontextprotocol/protocolVersion", modern_revision},
          {"io.modelcontextprotocol/clientCapabilities", Json::object()},
          {"io.modelcontextprotocol/clientInfo", client_info()}};
}

Json answer_to_server(const Json& message) {
  if (!message.contains("method") || member(message, "id").is_null()) return nullptr;
  Json answer = {{"jsonrpc", "2.0"}, {"id", message["id"]}};
  if (text_at(message, "method") == "ping") {
    answer["result"] = Json::object();
  } else {
    answer["error"] = {{"code", method_not_found}, {"message", "Method not found"}};
  }
  return answer;
}

bool is_response_to(const Json& message, int id) {
  if (!message.is_object() || message.contains("method")) return false;
  // A server that could not read the request answers without its id.
  return number_at(message, "id") == id || (member(message, "id").is_null() && message.contains("error"));
}

Attempt<Json> result_of(Json response) {
  if (member(response, "result").is_object()) return Attempt<Json>(tl::in_place, std::move(response["result"]));
  auto failure = failed(Failure::Kind::protocol, "the response has no result");
  failure.value().code = error_code(response);
  failure.value().response.body = dump(response);
  if (const Json& error = member(response, "error"); !error.is_null()) {
    failure.value().detail =
        error.is_object() ? fmt::format("JSON-RPC error {}: {}", dump(member(error, "code")), text_at(error, "message"))
                          : "error " + dump(error);
  }
  return failure;
}

EraHint era_hint(const Failure& failure) {
  const http::Response& response = failure.response;
  if (response.transient() || response.status == 401 || response.status == 403 || response.status / 100 == 3) {
    return EraHint::none;
  }
  if (failure.code != unsupported_version) return EraHint::legacy;
  const Json reply = parse_json(response.body).value_or(Json());
  const auto supported = texts_at(member(member(reply, "error"), "data"), "supported");
  if (has(supported, modern_revision)) return EraHint::retry;
  const auto is_known = [](const std::string& revision) { return has(protocol_revisions, revision); };
  return supported.empty() || std::any_of(supported.begin(), supported.end(), is_known) ? EraHint::legacy
                                                                                        : EraHint::incompatible;
}

bool is_turned_away(const Failure& failure) {
  const http::Response& response = failure.response;
  if (!response.error) return response.status == 401 || response.status == 403;
  return response.error->request_sent &&
         (response.error->fault == http::Fault::timeout || response.error->fault == http::Fault::connect);
}

bool says_session_is_unknown(const http::Response& response) {
  // The specification asks for a 404. Servers that follow the SDKs' examples answer 400, and a few answer 401.
  if (response.status != 400 && response.status != 401) return response.status == 404;
  const std::string body = lower(response.body);
  const auto says = [&](const char* words) { return contains(body, words); };
  if (response.status == 400) return says("session") || says("not initialized");
  return !says("token") &&
         std::ranges::any_of(std::array{"session not found", "unknown session", "session id", "no such session"}, says);
}

std::string header_value(std::string_view text) {
  const bool visible_ascii =
      std::all_of(text.begin(), text.end(), [](char letter) { return letter >= ' ' && letter <= '~'; });
  const bool looks_wrapped = text.starts_with("=?base64?") && text.ends_with("?=");
  return visible_ascii && trim(text) == text && !looks_wrapped ? std::string(text) : "=?base64?" + base64(text) + "?=";
}

Result<Fields> parameter_headers(const Json& input_schema, const Json& arguments) {
  Fields headers;
  std::set<std::string> seen;
  return mirror_parameters(input_schema, arguments, "inputSchema", headers, seen).map([&] { return headers; });
}

std::vector<std::string> result_texts(const Json& result) {
  std::vector<std::string> parts;
  const auto add = [&](const Json& item) {
    std::string text = text_at(item, "text") + text_at(member(item, "resource"), "text");
    if (!text.empty()) parts.push_back(std::move(text));
  };
  std::ranges::for_each(list_at(result, "content"), add);
  std::ranges::for_each(list_at(result, "contents"), add);
  for (const Json& message : list_at(result, "messages")) add(member(message, "content"));
  return parts;
}

std::string result_text(const Json& result) {
  std::vector<std::string> parts = result_texts(result);
  if (result.contains("structuredContent")) parts.push_back(dump(result["structuredContent"]));
  return join(parts, "\n");
}

}  // namespace mcpcanary::mcp
