#pragma once

#include <map>

#include "base/async.hpp"
#include "config/settings.hpp"

namespace mcpcanary::mail {

struct Submission {
  Url server;
  Transport transport;
  std::string username;
  Secret password;
  std::string from;
  std::vector<std::string> to;
  /// The headers and the body, with CRLF line ends.
  std::string text;
  Duration timeout{};
};

struct Refusal {
  std::string detail;
  bool permanent = false;
};

/// By address: the recipients that were refused, while the message was taken for the others.
using Submitted = Result<std::map<std::string, Refusal>, Refusal>;

/// Hands a message to an SMTP server, over TLS unless that is on loopback.
Task<Submitted> submit(Submission submission);

}  // namespace mcpcanary::mail
