#include "daemon/web/access.hpp"

#include <boost/asio/ip/address.hpp>

#include "base/crypto.hpp"
#include "base/text.hpp"

namespace mcpcanary::web {
namespace {

/// A browser attaches a remembered Basic password to any site's request, so the token alone proves too little.
bool from_another_origin(const Request& request, const Url& external_url) {
  if (!request.fetch_site.empty()) return request.fetch_site != "same-origin" && request.fetch_site != "none";
  if (request.origin.empty()) return false;
  const std::string origin = lower(request.origin);
  return origin != external_url.origin && origin != "http://" + lower(request.host) &&
         origin != "https://" + lower(request.host);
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

std::optional<Denial> check_access(const Request& request, const Tokens& tokens, const Url& external_url) {
  // Its file may have been edited since the configuration was checked.
  const bool long_enough = tokens.admin && tokens.admin->reveal().size() >= limits::shortest_admin_token;
  const bool is_admin = long_enough && presents_token(request.authorization, *tokens.admin);
  const bool is_reader = tokens.api && presents_token(request.authorization, *tokens.api);
  const bool guessed = tokens.admin && !request.authorization.empty();
  if (is_read(request)) {
    if (!tokens.api || is_reader || is_admin) return std::nullopt;
    return Denial{401, "send api_token as a Bearer token, or as the password of Basic", guessed};
  }
  if (!tokens.admin) return Denial{405, "this port is read-only, since admin_token is not set"};
  if (from_another_origin(request, external_url)) return Denial{403, "a page of another origin may not write"};
  if (is_reader) return Denial{403, "api_token only reads; a write needs admin_token"};
  if (is_admin) return std::nullopt;
  return Denial{401, guessed ? "that is not the admin_token" : "a write needs admin_token, as a Bearer token", guessed};
}

std::optional<Denial> check_host(const Request& request, const Url& external_url) {
  const auto bare = [](const std::string& host) {
    const bool bracketed = host.starts_with('[');
    std::string name = lower(bracketed ? host.substr(1, host.find(']') - 1) : host.substr(0, host.find(':')));
    if (name.ends_with('.')) name.pop_back();
    return name;
  };
  const std::string name = bare(request.host);
  boost::system::error_code is_name;
  asio::ip::make_address(name, is_name);
  if (!is_name || name.empty() || name == "localhost" || name == bare(external_url.host)) return std::nullopt;
  return Denial{403, fmt::format("this port does not answer to the name '{}'; set external_url to the address that you "
                                 "use, or set api_token",
                                 printable(name, 100))};
}

}  // namespace mcpcanary::web
