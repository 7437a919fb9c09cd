#include "tests/sim/models/verifier.hpp"

#include "base/text.hpp"

namespace mcpcanary::sim {
namespace {

constexpr Duration cache_life = 10min;
constexpr Duration cooldown = 30s;

bool has_kid(const Keys& keys, const std::string& kid) {
  return std::any_of(keys.begin(), keys.end(), [&](const Key& key) { return key.kid == kid; });
}

}  // namespace

void Verifier::set(Options& options) {
  int replicas = static_cast<int>(replicas_.size());
  options("replicas", replicas);
  options("introspects", introspects_);
  options("cache_frozen", cache_frozen_);
  options("refreshes_on_schedule", refreshes_on_schedule_);
  options("wrong_keys", wrong_keys_);
  options("verifier_broken", broken_);
  options("last_replica_broken", last_replica_broken_);
  options("takes_opaque_tokens", takes_opaque_tokens_);
  options("wrong_audience", wrong_audience_);
  options("algorithm", algorithm_);
  options("scope", scope_);
  options("clock_ahead", clock_ahead_);
  options("clock_behind", clock_behind_);
  options("max_age", max_age_);
  options("expiry_margin", expiry_margin_);
  replicas_.resize(std::clamp(replicas, 1, 100));
}

bool Verifier::fetches_for(const Key& signer, const Replica& replica) const {
  if (!replica.fetched_at) return true;
  const Time now = wall_now();
  if (refreshes_on_schedule_) return now >= *replica.tried_at + cache_life;
  return !cache_frozen_ && (now >= *replica.fetched_at + cache_life ||
                            (!has_kid(replica.keys, signer.kid) && now >= *replica.tried_at + cooldown));
}

bool Verifier::would_miss(const Key& key) const {
  return std::any_of(replicas_.begin(), replicas_.end(),
                     [&](const Replica& replica) { return !has(replica.keys, key) && !fetches_for(key, replica); });
}

std::optional<Refusal> Verifier::check_signature(const Claims& token, std::size_t index) {
  if (!token.secret.empty()) {
    if (token.secret == issuer_.shared_secret()) return std::nullopt;
    return Refusal{Cause::rotation_without_grace, 401, "signature verification failed"};
  }
  if (!token.signer) {
    if (takes_opaque_tokens_) return std::nullopt;
    return Refusal{Cause::auth_rejected, 401, "invalid token"};
  }
  if (algorithm_ != "EdDSA") return Refusal{Cause::algorithm_rejected, 401, "alg (Algorithm) header value not allowed"};
  if (wrong_keys_) return Refusal{Cause::stale_jwks_cache, 401, "Jwks doesn't have key to match kid or alg from Jwt"};
  Replica& replica = replicas_[index];
  if (fetches_for(*token.signer, replica)) {
    replica.tried_at = wall_now();
    const auto fetched = issuer_.fetch_keys(fmt::format("{} {}", server_, index));
    if (fetched) {
      replica.keys = *fetched;
      replica.fetched_at = wall_now();
    } else if (!refreshes_on_schedule_ || !replica.fetched_at) {
      return Refusal{issuer_.fault(true), 401, "could not fetch the JSON Web Key Set"};
    }
  }
  if (has(replica.keys, *token.signer)) return std::nullopt;
  return Refusal{issuer_.keys.why_missing(*token.signer), 401,
                 has_kid(replica.keys, token.signer->kid) ? "signature verification failed"
                                                          : "no applicable key found in the JSON Web Key Set"};
}

std::optional<Refusal> Verifier::check_times(const Claims& token) const {
  if (wall_now() + expiry_margin_ >= token.expires_at) return Refusal{Cause::probe_token_expired, 401, "token expired"};
  if (clock() >= token.expires_at) return Refusal{Cause::clock_skew, 401, "token expired"};
  if (clock() < token.issued_at) return Refusal{Cause::clock_skew, 401, "token iat validation failed"};
  if (max_age_ > 0s && clock() > token.issued_at + max_age_) {
    return Refusal{Cause::token_age_limited, 401, "iat claim timestamp check failed (too far in the past)"};
  }
  return std::nullopt;
}

std::optional<Refusal> Verifier::check_claims(const Claims& token, const std::string& audience) const {
  if (token.iss != issuer_.origin()) return Refusal{Cause::claims_mismatch, 401, "unexpected iss claim value"};
  if (wrong_audience_ || (!token.audience.empty() && token.audience != audience)) {
    return Refusal{Cause::claims_mismatch, 401, "unexpected aud claim value"};
  }
  if (!has(split(token.scope, " "), scope_)) return Refusal{Cause::insufficient_scope, 403, "insufficient scope"};
  if (!introspects_) return std::nullopt;
  const auto active = issuer_.is_active(token);
  if (!active) return Refusal{Cause::verifier_failure, 401, "the introspection request failed"};
  return *active ? std::nullopt : std::optional(Refusal{Cause::token_revoked, 401, "invalid token"});
}

std::optional<Refusal> Verifier::check(const Claims& token, const std::string& audience, std::size_t replica) {
  if (broken_) return Refusal{Cause::verifier_failure, 401, "invalid token"};
  if (last_replica_broken_ && replica == replicas_.size() - 1) {
    return Refusal{Cause::intermittent_rejection, 401, "invalid token"};
  }
  if (auto refusal = check_signature(token, replica)) return refusal;
  if (auto refusal = check_times(token)) return refusal;
  return check_claims(token, audience);
}

}  // namespace mcpcanary::sim
