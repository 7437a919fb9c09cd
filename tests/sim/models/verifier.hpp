#pragma once

#include "tests/sim/models/issuer.hpp"

namespace mcpcanary::sim {

/// How a server's replicas check tokens. Each keeps the JWKS for a while, and fetches it again for an unknown kid
/// unless it has tried within the last 30 s.
class Verifier {
 public:
  Verifier(Issuer& issuer, std::string server) : issuer_(issuer), server_(std::move(server)) {}

  void set(Options& options);
  /// Empties every replica's cache, as a restart does.
  void flush() { replicas_.assign(replicas_.size(), {}); }
  /// Empty if the token is good for this audience.
  std::optional<Refusal> check(const Claims& token, const std::string& audience, const Connection& connection,
                               std::size_t replica);

  /// Whether a replica lacks the key and would not fetch it for a token.
  bool would_miss(const Key& key) const;
  Duration cache_life() const { return cache_frozen_ ? Duration::max() : cache_life_; }
  std::size_t replicas() const { return replicas_.size(); }
  Time clock() const { return true_now() + clock_ahead_ - clock_behind_; }

  /// When a replica last failed to fetch the whole JWKS.
  std::optional<Time> fetch_failed_at;

 private:
  struct Replica {
    Keys keys;
    std::optional<Time> fetched_at;
    std::optional<Time> tried_at;
    /// Of its last fetch.
    std::optional<Refusal> failure;
  };

  bool fetches_for(const Key& signer, const Replica& replica) const;
  std::optional<Refusal> check_signature(const Claims& token, const Connection& to_issuer, std::size_t index);

  Issuer& issuer_;
  std::string server_;
  std::vector<Replica> replicas_{1};
  /// It asks the issuer about each token, and so sees a revocation.
  bool introspects_ = false;
  Duration cache_life_ = 10min;
  bool cache_frozen_ = false;
  /// It fetches the JWKS only when its copy is too old, and keeps the keys that it has if that fails.
  bool refreshes_on_schedule_ = false;
  Duration clock_ahead_{};
  Duration clock_behind_{};
  /// Zero for no limit.
  Duration max_age_{};
  /// It takes a token for expired this long before it is.
  Duration expiry_margin_{};
};

}  // namespace mcpcanary::sim
