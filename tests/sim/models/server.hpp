#pragma once

#include "tests/sim/models/issuer.hpp"

namespace mcpcanary::sim {

/// Why a call failed. The model knows the true cause; a client sees only the status and the words.
struct Refusal {
  Cause why;
  int status = 401;
  std::string words;
};

/// An MCP server with replicas. Each keeps the JWKS for ten minutes, and fetches it again for an unknown kid unless it
/// has tried within the last 30 s.
class Server : public Host {
 public:
  Server(std::string name, Issuer& issuer) : Host(std::move(name)), issuer_(issuer) {}

  http::Response answer(const http::Request& request, Connection& connection) override;
  void set(Options& options) override;

  /// Empties every replica's cache, as a restart does.
  void flush() { replicas_.assign(replicas_.size(), {}); }
  /// A call of the tool by someone other than the monitor. `token` may be null. Empty if it works.
  std::optional<Refusal> call(const Claims* token, std::size_t replica);

  std::string url() const { return origin() + "/mcp"; }
  bool has_replicas() const { return replicas_.size() > 1; }
  Issuer& issuer() const { return issuer_; }

 private:
  struct Replica {
    Keys keys;
    std::optional<Time> fetched_at;
    std::optional<Time> tried_at;
  };

  std::optional<Refusal> authorize(const Claims* token, std::size_t replica);
  std::optional<Refusal> check_signature(const Key& signer, Replica& replica);
  std::optional<Refusal> check_claims(const Claims& token) const;
  std::optional<Refusal> failure_before_the_guard() const;
  http::Response refuse(const Refusal& refusal) const;
  Json result_of(const std::string& method) const;

  Issuer& issuer_;
  std::vector<Replica> replicas_{1};
  std::size_t connections_ = 0;
  bool empty_refusals_ = false;
  /// It asks the issuer about each token, and so sees a revocation.
  bool introspects_ = false;
  bool guarded_ = true;
  bool takes_unsigned_tokens_ = false;
  bool cache_frozen_ = false;
  bool verifier_broken_ = false;
  bool last_replica_broken_ = false;
  bool takes_opaque_tokens_ = true;
  bool wrong_audience_ = false;
  std::string algorithm_ = "EdDSA";
  std::string scope_ = "read";
  Duration clock_ahead_{};
  int status_ = 200;
  int anonymous_status_ = 0;
  bool serves_html_ = false;
  std::vector<std::string> tools_ = {"search", "fetch"};
  bool tool_fails_ = false;
  std::string tool_result_ = "pong";
  Time certificate_expiry_ = wall_now() + 60 * one_day;
};

}  // namespace mcpcanary::sim
