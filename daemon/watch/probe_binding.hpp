#pragma once

#include "daemon/tokens/token_supply.hpp"
#include "diagnosis/rules/refusal_budget.hpp"
#include "probes/mcp/probe.hpp"

namespace mcpcanary {

/// A target with its credential, as one configuration has them. A probe keeps the binding that it began with, so a
/// reload can never send one target's token to another's address.
struct ProbeBinding {
  /// What carries over from one probe to the next.
  struct Continuity {
    mcp::Memory memory;
    /// Only with `keep_alive`.
    std::unique_ptr<http::Connection> connection;
  };

  std::shared_ptr<const TargetSettings> target;
  mcp::ReplyReader* reader = nullptr;
  /// All three are null for an open server.
  std::shared_ptr<oauth::Credential> credential;
  std::shared_ptr<TokenSupply> supply;
  SlotPointer slot;
  std::shared_ptr<Continuity> continuity = std::make_shared<Continuity>();
  /// Shared with the bindings before and after it, for as long as they are of one server.
  std::shared_ptr<RefusalBudget> refusals = std::make_shared<RefusalBudget>();

  /// Presents a token, or none if it is empty. `new_connection` overrides `keep_alive`.
  Task<mcp::Report> present(http::Client& http, Secret token, mcp::Plan plan, bool new_connection) const;
};

}  // namespace mcpcanary
