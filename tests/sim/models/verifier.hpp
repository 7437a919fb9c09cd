#pragma once

#include "tests/sim/models/issuer.hpp"

namespace mcpcanary::sim {

/// Why a call failed. The model knows the true cause; a client sees only the status, the words and the headers.
struct Refusal {
  Cause why;
  int status = 401;
  std::string words;
  Fields headers = {};
};

/// How a server's replicas check tokens. Each keeps the JWKS for ten minutes, and fetches it again for an unknown kid
/// unless it has tried within the last 30 s.
class Verifier {
 public:
  Verifier(Issuer& issuer, std::string server) : issuer_(issuer), server_(std::move(server)) {}

  void set(Options& options);
  /// Empties every replica's cache, as a restart does.
  void flush() { replicas_.assign(replicas_.size(), {}); }
  /// Empty if the token is good for this audience.
  std::optional<Refusal> check(const Claims& token, const std::string& audience, std::size_t replica);

  /// Whether a replica lacks the key and would not fetch it for a token.
  bool would_miss(const Key& key) const;
  std::size_t replicas() const { return replicas_.size(); }
  Time clock() const { return wall_now() + clock_ahead_ - clock_behind_; }

 private:
  struct Replica {
    Keys keys;
    std::optional<Time> fetched_at;
    std::optional<Time> tried_at;
  };

  bool fetches_for(const Key& signer, const Replica& replica) const;
  std::optional<Refusal> check_signature(const Claims& token, std::size_t index);
  std::optional<Refusal> check_times(const Claims& token) const;
  std::optional<Refusal> check_claims(const Claims& token, const std::string& audience) const;

  Issuer& issuer_;
  std::string server_;
  std::vector<Replica> replicas_{1};
  /// It asks the issuer about each token, and so sees a revocation.
  bool introspects_ = false;
  bool cache_frozen_ = false;
  /// It fetches the JWKS only every ten minutes, and keeps the keys that it has if that fails.
  bool refreshes_on_schedule_ = false;
  /// It is set up with another issuer's JWKS.
  bool wrong_keys_ = false;
  bool broken_ = false;
  bool last_replica_broken_ = false;
  bool takes_opaque_tokens_ = true;
  bool wrong_audience_ = false;
  std::string algorithm_ = "EdDSA";
  std::string scope_ = "read";
  Duration clock_ahead_{};
  Duration clock_behind_{};
  /// Zero for no limit.
  Duration max_age_{};
  /// It takes a token for expired this long before it is.
  Duration expiry_margin_{};
};

}  // namespace mcpcanary::sim
