#pragma once

#include "base/json.hpp"
#include "config/settings.hpp"
#include "diagnosis/answer.hpp"
#include "diagnosis/keys/ledger.hpp"

// Why a server would refuse a token. No I/O.
namespace mcpcanary {

struct ExplainInput {
  Secret token;
  Time now;
  /// Null when no configured credential fits the token.
  const CredentialSettings* credential = nullptr;
  /// Those of the credential's targets.
  std::vector<std::string> resources = {};
  /// The daemon's ledger, brought up to date with a fetch of the JWKS.
  Result<Ledger> ledger = fail("no configured credential fits the token");
  Result<Json> introspection = fail("it was not asked");
};

struct Explanation {
  /// Both are null for an opaque token.
  Json header;
  Json claims;
  std::vector<std::string> times;
  std::optional<bool> verifies;
  std::string signature;
  std::vector<std::string> key_history;
  std::optional<bool> active;
  std::string introspection;
  /// Empty when nothing is wrong with it.
  std::vector<std::string> problems;
  std::optional<Reason> reason;
  std::optional<Cause> cause;

  /// Whether the signature or introspection vouches for it, and nothing speaks against it.
  bool good() const { return problems.empty() && (verifies == true || active == true); }
};

Explanation explain_token(const ExplainInput& facts);

}  // namespace mcpcanary
