#pragma once

#include <optional>
#include <string_view>

#include "base/enum.hpp"

namespace mcpcanary {

/// What a reply says about the token.
BOOST_DEFINE_ENUM_CLASS(Reason, token_expired, token_not_yet_valid, invalid_token, invalid_claims, missing_token,
                        insufficient_scope, token_revoked, verifier_unavailable, unspecified)

struct Statement {
  /// Always set for a 401 or 403; otherwise only if the reply speaks of the token.
  std::optional<Reason> reason;
  bool blames_algorithm = false;
};

Statement classify_reply(int status, std::string_view www_authenticate, std::string_view body);

}  // namespace mcpcanary
