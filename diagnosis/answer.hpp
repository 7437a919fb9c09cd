#pragma once

#include <fmt/core.h>

#include "base/time.hpp"
#include "diagnosis/cause.hpp"

namespace mcpcanary {

/// What a reply says about the token.
BOOST_DEFINE_ENUM_CLASS(Reason, token_expired, token_not_yet_valid, invalid_token, invalid_claims, missing_token,
                        insufficient_scope, token_revoked, verifier_unavailable, unspecified)

/// The steps of a probe, in order.
BOOST_DEFINE_ENUM_CLASS(Step, greeting, listing, call)

/// What else a reply names, beside its reason.
struct Blames {
  bool algorithm = false;
  /// The server has no key for the token.
  bool missing_key = false;
  bool signature = false;
  /// The token was issued too long ago.
  bool age = false;
};

/// What the monitor connected to, or tried to.
struct Peer {
  /// "HOST:PORT". Empty if it is not known.
  std::string address;
  bool is_proxy = false;

  bool operator==(const Peer&) const = default;
};

/// How a server answered one probe, with its text made safe to show.
struct Answer {
  /// What the failure would be called if nothing were known about the token; empty for a success.
  std::optional<Cause> failure;
  int status = 0;
  std::optional<Reason> reason;
  Blames blames;
  /// It has a challenge, or its text mentions tokens.
  bool about_token = false;
  bool web_page = false;
  /// A fingerprint of where it redirects to, without the query.
  std::string redirect;
  Step step = Step::greeting;
  /// The reply's Date header.
  std::optional<Time> server_time;
  std::string detail;
  /// The tool or resource that failed or is missing, such as "tool search".
  std::string item;
  /// A conversation that loses its session is held once more. If that works, `detail` tells of the loss.
  int lost_sessions = 0;
  bool unreachable = false;
  /// The monitor was short of memory or descriptors, so this says nothing about the server.
  bool overload = false;
  /// It is a 429 with Retry-After, which is how a server tells one client to slow down.
  bool throttled = false;
  /// The very first request failed.
  bool at_first_request = false;

  bool refused() const { return failure == Cause::auth_rejected; }
  bool timed_out() const { return failure == Cause::timeout; }
  bool rate_limited() const { return failure == Cause::rate_limited; }
  bool tool_failed() const { return failure == Cause::tool_failure; }
  bool server_error() const { return failure == Cause::http_error && status >= 500; }
  /// Whether the token got through, even if an expectation then failed.
  bool accepted() const { return !failure || failure == Cause::assertion_failed; }
  /// A firewall's 403 is the ban itself.
  bool counts_toward_a_ban() const {
    return (refused() && (status != 403 || !web_page || about_token)) || !redirect.empty();
  }
  /// Whether the token could be to blame.
  bool suspect() const {
    return refused() || failure == Cause::http_error || tool_failed() || (failure == Cause::protocol_error && web_page);
  }
  /// Whether it gives no reason that would rule out a fault of the keys.
  bool vague() const {
    return !reason || reason == Reason::unspecified || reason == Reason::invalid_token ||
           reason == Reason::missing_token || reason == Reason::verifier_unavailable;
  }
  /// Whether two replies could have come from the same rule of the same server.
  bool resembles(const Answer& other) const { return step == other.step && shape() == other.shape(); }
  /// What `resembles` compares besides the step. It is stored, and holds nothing that the server wrote.
  std::string shape() const { return fmt::format("{} {:d}{:d} {}", status, web_page, about_token, redirect); }
  /// A redirect or a web page, which may be how the server asks for a login.
  bool may_ask_for_login() const { return suspect() && status < 400 && (web_page || !redirect.empty()); }
};

/// What a server did with a missing or forged token.
enum class Enforcement { let_in, refused, no_evidence };

/// Whether the answer is an error that counts as a refusal only if a good token works right after it.
inline bool needs_control(const Answer& forged) {
  const bool shows_nothing = forged.status == 0 || forged.status == 408 || forged.rate_limited() || forged.timed_out();
  return forged.failure && !forged.refused() && !shows_nothing;
}

/// `control` is the answer to that good token, if it was asked for. One that has all but expired may fail too.
inline Enforcement judge_forgery(const Answer& forged, const std::optional<Answer>& control, bool near_expiry = false) {
  if (!forged.failure) return Enforcement::let_in;
  const bool refused = forged.refused() || (needs_control(forged) && control && (control->accepted() || near_expiry));
  return refused ? Enforcement::refused : Enforcement::no_evidence;
}

}  // namespace mcpcanary
