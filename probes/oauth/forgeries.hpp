#pragma once

#include "probes/oauth/token.hpp"

namespace mcpcanary {

/// A token that a correct server must refuse.
struct Forgery {
  /// The name of the audit's check.
  std::string check;
  /// Completes "a request ...".
  std::string how;
  /// An empty secret means no token. Nothing means that it cannot be made from this kind of token.
  std::optional<Secret> token;
  std::string remedy;
};

Forgery no_token_forgery();
/// The same checks in the same order for any token. Each keeps the good token's identity and rights.
std::vector<Forgery> forge_from(const oauth::Token& good, const Ledger& ledger);

}  // namespace mcpcanary
