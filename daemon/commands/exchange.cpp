#include "daemon/commands/exchange.hpp"

#include "base/json.hpp"
#include "base/text.hpp"

namespace mcpcanary::commands {
namespace {

constexpr std::size_t shown_bytes = 1500;

/// A token endpoint's fields are shown by allowlist, since a token may come under any name.
bool is_harmless_field(const std::string& name) {
  return has(
      split("grant_type scope resource audience client_id client_assertion_type token_type token_type_hint expires_in "
            "error error_description active exp aud iss",
            " "),
      name);
}

std::string shown_form(const std::string& body) {
  std::vector<std::string> fields;
  for (const auto& [name, value] : form_decode(body))
    fields.push_back(name + "=" + (is_harmless_field(name) ? value : "[redacted]"));
  return join(fields, "&");
}

std::string shown_grant(const std::string& body) {
  Json reply = parse_json(body).value_or(Json());
  if (!reply.is_object()) return body.empty() ? "" : fmt::format("[{} withheld]", count_of(body.size(), "byte"));
  for (const auto& field : reply.items()) {
    if (!is_harmless_field(field.key())) field.value() = "[redacted]";
  }
  return dump(reply);
}

}  // namespace

std::string describe_exchange(const http::Request& request, const http::Response& response) {
  const auto secrets = request.secrets();
  const bool to_issuer = contains(field_value(request.headers, "Content-Type"), "x-www-form-urlencoded");
  std::vector<std::string> lines = {fmt::format("> {} {}", request.method, printable(request.url.shown()))};
  const auto add = [&](const char* direction, const std::string& text) {
    if (!text.empty()) lines.push_back(direction + scrub(text, secrets, shown_bytes));
  };
  const auto add_headers = [&](const char* direction, const Fields& headers) {
    for (const auto& [name, value] : headers) {
      const bool secret = contains(name, "cookie") || contains(name, "token") || lower(name) == "mcp-session-id";
      add(direction, fmt::format("{}: {}", name, secret ? "[redacted]" : value));
    }
  };
  add_headers("> ", request.headers);
  for (const auto& header : request.secret_headers) add("> ", header.first + ": [redacted]");
  add("> ", to_issuer ? shown_form(request.body) : request.body);
  if (response.status != 0) add("< ", fmt::format("HTTP {}", response.status));
  add_headers("< ", response.headers);
  add("< ", to_issuer ? shown_grant(response.body) : response.body);
  if (response.error) add("! ", response.error->detail);
  return join(lines, "\n") + "\n";
}

}  // namespace mcpcanary::commands
