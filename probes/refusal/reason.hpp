#pragma once

#include <optional>
#include <string_view>

#include "diagnosis/answer.hpp"

namespace mcpcanary {

struct Statement {
  /// Always set for a 401 or 403; otherwise only if the reply speaks of the token.
  std::optional<Reason> reason;
  Blames blames;
  /// Whether it mentions tokens or authorization at all.
  bool about_token = false;
  bool about_rate_limit = false;
};

Statement classify_reply(int status, std::string_view www_authenticate, std::string_view body);

}  // namespace mcpcanary
