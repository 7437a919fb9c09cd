#pragma once

#include <map>

#include "base/files.hpp"
#include "probes/oauth/token.hpp"

// The format of <database>.tokens: a JSON object with a version, `slots` and `owners`, both by the slot's id.
// A slot is a list of tokens, oldest first. Files from before `owners` was added lack it.

namespace mcpcanary::oauth {

struct SavedSlot {
  /// The name of the credential, which outlasts an edit that changes the slot's id.
  std::string credential;
  std::string resource;
  /// A fingerprint of where the credential reads its static or refresh token from.
  std::string source;
  /// Those of the targets that share the slot. Null if the resource is a target's own URL.
  Origins origins;
  std::vector<Token> tokens;
};

using SavedTokens = std::map<std::string, SavedSlot>;

void serialize_tokens(const SavedTokens& slots, const TextSink& write);
Result<SavedTokens> parse_tokens(std::string_view text);

}  // namespace mcpcanary::oauth
