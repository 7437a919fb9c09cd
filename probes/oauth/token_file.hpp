#pragma once

#include <map>

#include "base/result.hpp"
#include "probes/oauth/token.hpp"

// The format of <database>.tokens: a JSON object with a version and, for each slot, its tokens, oldest first.
namespace mcpcanary::oauth {

using SavedTokens = std::map<std::string, std::vector<Token>>;

std::string serialize_tokens(const SavedTokens& slots);
Result<SavedTokens> parse_tokens(std::string_view text);

}  // namespace mcpcanary::oauth
