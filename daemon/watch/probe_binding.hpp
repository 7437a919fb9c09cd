#pragma once

#include "daemon/tokens/token_supply.hpp"
#include "diagnosis/rules/refusal_budget.hpp"
#include "probes/mcp/probe.hpp"
#include "probes/traffic/own_requests.hpp"

namespace mcpcanary {

/// A session that is kept until after its first token has expired, as a user's is.
struct LongSession : mcp::OpenSession {
  std::string first_token;
  Time first_token_expiry;
  /// By then no server's leeway keeps that token alive.
  Instant ends_at;
  Instant used_at;
};

/// Where the tokens of one credential for one target come from. All three are null for requests without a token.
struct TokenSource {
  std::shared_ptr<oauth::Credential> credential;
  std::shared_ptr<TokenSupply> supply;
  SlotPointer slot;

  http::SecretFields authorization(const Secret& token) const;
};

/// A target with its credential, as one configuration has them. A probe keeps the binding that it began with, so a
/// reload can never send one target's token to another's address.
struct ProbeBinding : TokenSource {
  /// What carries over from one probe to the next.
  struct Continuity {
    mcp::Memory memory;
    /// Every tenth probe is thorough: it also continues its session on a new connection, and lists more than tools.
    /// After a failure of either, so are the probes up to `thorough_until`.
    std::int64_t probes = 0;
    std::int64_t thorough_until = 0;
    /// The last probe had no token, and was refused for that.
    bool refused_without_token = false;
    /// While the server calls the token missing: as in `Evidence`, once a request without one has shown it.
    std::optional<bool> header_arrives;
    /// Null while none is held.
    std::unique_ptr<LongSession> long_session;
    Instant next_long_session;
  };

  std::shared_ptr<const TargetSettings> target;
  mcp::ReplyReader* reader = nullptr;
  /// For each of its checks.
  std::vector<TokenSource> tokens_of_checks;
  std::shared_ptr<Continuity> continuity = std::make_shared<Continuity>();
  /// Only with `keep_alive`.
  mutable std::shared_ptr<http::Connection> kept_connection;
  /// Shared with the bindings before and after it, for as long as they are of one server.
  std::shared_ptr<RefusalBudget> refusals = std::make_shared<RefusalBudget>();
  /// Null unless its real traffic is read.
  std::shared_ptr<traffic::OwnRequests> own_requests;

  /// Presents a token, or none if it is empty. `new_connection` overrides `keep_alive`.
  Task<mcp::Report> present(http::Client& http, Secret token, mcp::Plan plan, bool new_connection) const;
  /// Tells `own_requests` of what was sent on it.
  void count_requests(http::Connection& connection) const;
  /// What the server may have been sent, and so may quote.
  std::vector<Secret> secrets() const;
  /// Whether it has no token to present, and has just been refused for that. A refusal each round could get it banned.
  bool would_only_be_refused() const;
  void count_refusals(const mcp::Report& report, const Answer& answer) const;
};

}  // namespace mcpcanary
