#include "tests/sim/models/verifier.hpp"

namespace mcpcanary::sim {
namespace {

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
  options("key_cache", cache_life_);
  options("clock_ahead", clock_ahead_);
  options("clock_behind", clock_behind_);
  options("max_age", max_age_);
  options("expiry_margin", expiry_margin_);
  replicas_.resize(std::clamp(replicas, 1, 100));
}

bool Verifier::fetches_for(const Key& signer, const Replica& replica) const {
  if (!replica.fetched_at) return true;
  const Time now = true_now();
  if (refreshes_on_schedule_) return now >= *replica.tried_at + cache_life_;
  return !cache_frozen_ && (now >= *replica.fetched_at + cache_life_ ||
                            (!has_kid(replica.keys, signer.kid) && now >= *replica.tried_at + cooldown));
}

bool Verifier::would_miss(const Key& key) const {
  return std::any_of(replicas_.begin(), replicas_.end(),
                     [&](const Replica& replica) { return !has(replica.keys, key) && !fetches_for(key, replica); });
}

std::optional<Refusal> Verifier::check_signature(const Claims& token, const Connection& to_issuer, std::size_t index) {
  if (!token.secret.empty() && token.secret != issuer_.shared_secret())
    return Refusal{Cause::rotation_without_grace, 401, "signature verification failed", {}, {issuer_.name(), "keys"}};
  if (!token.signer) return std::nullopt;
  Replica& replica = replicas_[index];
  if (fetches_for(*token.signer, replica)) {
    replica.tried_at = true_now();
    replica.failure = issuer_.reach(to_issuer, {"jwks"});
    (replica.failure ? fetch_failed_at : replica.fetched_at) = true_now();
    if (!replica.failure) {
      const KeyCopy copy = issuer_.keys.fetch(fmt::format("{} {}", server_, index));
      replica.keys = copy.keys;
      if (copy.incomplete) fetch_failed_at = copy.made_at;
    } else if (!refreshes_on_schedule_ || !replica.fetched_at) {
      return Refusal{replica.failure->why, 401, "could not fetch the JSON Web Key Set", {}, replica.failure->culprit};
    }
  }
  if (has(replica.keys, *token.signer)) return std::nullopt;
  const Cause why = issuer_.keys.why_missing(*token.signer);
  const char* words = has_kid(replica.keys, token.signer->kid) ? "signature verification failed"
                                                               : "no applicable key found in the JSON Web Key Set";
  if (why != Cause::stale_jwks_cache) return Refusal{why, 401, words, {}, {issuer_.name(), "keys"}};
  if (replica.failure) return Refusal{replica.failure->why, 401, words, {}, replica.failure->culprit};
  // A cache that works as it was set up is stale because the issuer signed too soon.
  return Refusal{why, 401, words, {}, cache_frozen_ ? Culprit{server_} : Culprit{issuer_.name(), "keys", true}};
}

std::optional<Refusal> Verifier::check(const Claims& token, const std::string& audience, const Connection& connection,
                                       std::size_t replica) {
  const Connection to_issuer{Caller::server, scramble(connection.luck, connection.requests)};
  if (auto refusal = check_signature(token, to_issuer, replica)) return refusal;
  if (true_now() + expiry_margin_ >= token.expires_at) return Refusal{Cause::probe_token_expired, 401, "token expired"};
  if (clock() >= token.expires_at) return Refusal{Cause::clock_skew, 401, "token expired"};
  if (clock() < token.issued_at) return Refusal{Cause::clock_skew, 401, "token iat validation failed"};
  if (max_age_ > 0s && clock() > token.issued_at + max_age_)
    return Refusal{Cause::token_age_limited, 401, "iat claim timestamp check failed (too far in the past)"};
  if (token.iss != issuer_.origin())
    return Refusal{Cause::claims_mismatch, 401, "unexpected iss claim value", {}, {issuer_.name(), "claims", true}};
  if (!token.audience.empty() && token.audience != audience)
    return Refusal{Cause::claims_mismatch, 401, "unexpected aud claim value"};
  if (!introspects_) return std::nullopt;
  if (const auto failure = issuer_.reach(to_issuer, {"introspection"}))
    return Refusal{failure->why, 401, "the introspection request failed", {}, failure->culprit};
  return issuer_.is_active(token) ? std::nullopt : std::optional(Refusal{Cause::token_revoked, 401, "invalid token"});
}

}  // namespace mcpcanary::sim
