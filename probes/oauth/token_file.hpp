#pragma once

#include <map>

#include "base/files.hpp"
#include "probes/oauth/token.hpp"

// The format of <database>.tokens: a JSON object with a version, `slots` and `owners`, both by the slot's id.
// A slot is a list of tokens, oldest first. Files from before `owners` was added lack it.

namespace mcpcanary::oauth {

/// What cannot be read from the token again. Each save copies a whole fleet's, so it is kept small.
struct SavedToken {
  Secret value;
  Time issued_at{};
  Time obtained_at{};
  std::optional<Time> expires_at;
  Duration issuer_clock_offset{};
  std::string key;
  Origins only_for;
  bool expiry_assumed = false;
  bool was_active = false;
  bool outdated = false;
};

SavedToken to_saved(const Token& token);
Token from_saved(const SavedToken& saved);

struct SavedSlot {
  /// The name of the credential, which outlasts an edit that changes the slot's id.
  std::string credential;
  std::string resource;
  /// A fingerprint of where the credential reads its static or refresh token from.
  std::string source;
  /// Those of the targets that share the slot. Null if the resource is a target's own URL.
  Origins origins;
  std::vector<SavedToken> tokens;
};

using SavedTokens = std::map<std::string, SavedSlot>;

void serialize_tokens(const SavedTokens& slots, const TextSink& write);
Result<SavedTokens> parse_tokens(std::string_view text);

}  // namespace mcpcanary::oauth
