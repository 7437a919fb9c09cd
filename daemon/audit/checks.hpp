#pragma once

#include "base/enum.hpp"
#include "diagnosis/answer.hpp"
#include "probes/http/message.hpp"
#include "probes/jose/key.hpp"
#include "probes/oauth/token.hpp"

// The audit's results, and the checks that need no I/O.
namespace mcpcanary::auditing {

BOOST_DEFINE_ENUM_CLASS(Grade, pass, fail, not_tested)
/// Only a `required` check can fail the audit.
BOOST_DEFINE_ENUM_CLASS(Level, required, advice)

struct Check {
  std::string name;
  Level level;
  Grade grade;
  std::string detail;
  std::string remedy;
};
using Checks = std::vector<Check>;

/// `flaw` is empty when there is none, and absent when that could not be told.
Check graded(std::string name, Level level, const std::optional<std::string>& flaw, std::string if_good,
             std::string remedy);

/// A request that the server did not let in.
struct Refusal {
  std::string check;
  Answer answer;
  std::string challenge;
  bool echoes_token = false;
};

bool echoes(const http::Response& response, const Secret& token);

Checks review_refusals(const std::vector<Refusal>& refusals);
Checks review_token(const oauth::Token& token);
/// `keys` is absent when there is no JWKS.
Checks review_key_set(const std::optional<jose::KeySet>& keys, const oauth::Token& token);

}  // namespace mcpcanary::auditing
