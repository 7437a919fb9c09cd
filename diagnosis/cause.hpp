#pragma once

#include <optional>
#include <span>

#include "base/enum.hpp"

namespace mcpcanary {

/// What the evidence shows. cause_table.inc describes each, and docs/causes.md has a section for each.
enum class Cause {
#define CAUSE(name, ...) name,
#include "diagnosis/cause_table.inc"
#undef CAUSE
};

// The order of the causes means nothing. Ask `info_of` instead.
bool operator<(Cause, Cause) = delete;
bool operator<=(Cause, Cause) = delete;
bool operator>(Cause, Cause) = delete;
bool operator>=(Cause, Cause) = delete;

std::span<const char* const> enumerator_names(Cause /*any*/);

BOOST_DEFINE_ENUM_CLASS(Severity, info, warning, critical)
/// Whose fault it is. An origin is the scheme, host and port that several targets share, and a file is one of the
/// configuration.
BOOST_DEFINE_ENUM_CLASS(Scope, monitor, issuer, credential, target, origin, file)
/// Causes of one owner with the same topic share an incident, which changes from one to the other.
BOOST_DEFINE_ENUM_CLASS(Topic, health, availability, key, compromised, age, unpublished, rejected, expiry, revoked,
                        budget, auth, certificate, tools, lifetime, group, discovery, revision, tool_list, other_lists,
                        traffic, tokens, sign_in, throttling, clients, session, steps, refusal, contract)

/// It takes a token to show a fault of `tokens`, and to show that it is over.
enum class Family { monitor, tokens, failure, advance_warning };

/// `new_tokens` are the users whose tokens run out, `new_users` those who sign in, and `owner` is for a security fault.
BOOST_DEFINE_ENUM_CLASS(Hurts, nobody, monitor, owner, signed_in, older_key, new_tokens, new_users)

/// What else the checks need to know of a cause.
enum Trait : unsigned {
  /// One replica among several may fail in this way.
  of_one_replica = 1U << 0U,
  /// It may turn out to be the first sign of an issuer's fault, or what is left of one.
  may_be_shared = 1U << 1U,
  /// The server refuses tokens, and nothing shows why.
  unexplained = 1U << 2U,
  /// It is how a server fails that cannot get the issuer's keys, or its word on a token.
  needs_issuer = 1U << 3U,
  /// The issuer may mend it, which only a new token can show.
  mended_by_new_token = 1U << 4U,
  /// A valid token's key has left the JWKS.
  strands_tokens = 1U << 5U,
  /// It is what a change of the tokens' claims leads to.
  of_claims = 1U << 6U,
  /// The detail of the failure is the same at each try, so a new one is news.
  has_steady_detail = 1U << 7U,
  states_share = 1U << 8U,
};

struct CauseInfo {
  Scope scope = Scope::target;
  Topic topic = Topic::health;
  Family family = Family::failure;
  Severity severity = Severity::critical;
  Hurts hurts = Hurts::signed_in;
  unsigned traits = 0;
  std::string_view what = "Probe of {target} failed{step}: {detail}.";
  std::string_view remedy;
  /// For an issuer that a vendor runs, where it differs.
  std::string_view managed_remedy;
};

const CauseInfo& info_of(Cause cause);

inline bool has_trait(std::optional<Cause> cause, Trait trait) {
  return cause && (info_of(*cause).traits & trait) != 0;
}
/// Whether its wording gives the share of tries that fail.
inline bool is_intermittent(Cause cause) { return has_trait(cause, states_share); }
inline bool concerns_tokens(Cause cause) { return info_of(cause).family == Family::tokens; }

}  // namespace mcpcanary
