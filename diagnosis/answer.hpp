#pragma once

#include "base/time.hpp"
#include "diagnosis/cause.hpp"

namespace mcpcanary {

/// What a reply says about the token.
BOOST_DEFINE_ENUM_CLASS(Reason, token_expired, token_not_yet_valid, invalid_token, invalid_claims, missing_token,
                        insufficient_scope, token_revoked, verifier_unavailable, unspecified)

/// The steps of a probe, in order.
BOOST_DEFINE_ENUM_CLASS(Step, greeting, listing, call)

/// How a server answered one probe, with its text made safe to show.
struct Answer {
  /// What the failure would be called if nothing were known about the token; empty for a success.
  std::optional<Cause> failure;
  int status = 0;
  std::optional<Reason> reason;
  bool blames_algorithm = false;
  Step step = Step::greeting;
  /// The reply's Date header.
  std::optional<Time> server_time;
  std::string detail;
  bool unreachable = false;
  /// The monitor was short of memory or descriptors, so this says nothing about the server.
  bool overload = false;

  bool refused() const { return failure == Cause::auth_rejected; }
  bool server_error() const { return failure == Cause::http_error && status >= 500; }
  /// Whether the token got through, even if an expectation then failed.
  bool accepted() const { return !failure || failure == Cause::assertion_failed; }
  /// Whether the token could be to blame.
  bool suspect() const { return refused() || server_error() || failure == Cause::tool_failure; }
};

/// What a server did with a missing or forged token.
enum class Enforcement { let_in, refused, no_evidence };

/// Whether the answer is an error that counts as a refusal only if a good token works right after it.
bool needs_control(const Answer& forged);
/// `control` is the answer to that good token, if it was asked for. One that has all but expired may fail too.
Enforcement judge_forgery(const Answer& forged, const std::optional<Answer>& control, bool control_near_expiry = false);

}  // namespace mcpcanary
