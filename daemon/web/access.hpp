#pragma once

#include "daemon/web/server.hpp"

// Who may read and write on the daemon's port. No I/O.
namespace mcpcanary::web {

/// Empty where the key is not set. A token whose file cannot be read is there, but empty, and nothing matches it.
struct Tokens {
  std::optional<Secret> api;
  std::optional<Secret> admin;
};

struct Denial {
  int status = 401;
  std::string message;
  /// A token was tried, and could have been the admin token.
  bool wrong_guess = false;
};

/// Empty if the request may go on.
std::optional<Denial> check_access(const Request& request, const Tokens& tokens, const Url& external_url);

/// Without a token, only its address keeps a port on loopback private, and a web page can point a name of its own at
/// that.
std::optional<Denial> check_host(const Request& request, const Url& external_url);
inline bool is_read(const Request& request) { return request.method == "GET" || request.method == "HEAD"; }

/// Takes the token as Bearer, or as the password of Basic under any user name.
bool presents_token(const Secret& authorization, const Secret& token);

}  // namespace mcpcanary::web
