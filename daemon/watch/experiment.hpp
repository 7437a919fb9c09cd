#pragma once

#include "daemon/watch/probe_binding.hpp"

namespace mcpcanary {

/// Probes a target with every held token. On a refusal or a 5xx it varies one thing at a time, until the evidence
/// can show a cause.
class Experiment {
 public:
  /// All three must outlive it.
  Experiment(http::Client& http, const ProbeBinding& binding, const ProbeObserver& observer);

  Task<> run();

  Evidence& evidence() { return evidence_; }
  /// Of the latest whole probe with the leading token.
  mcp::Report& report() { return report_; }
  /// Null for a request without a token.
  oauth::TokenPointer token_of(const Trial& trial) const;

 private:
  Trial trial_of(const oauth::TokenPointer& token);
  Task<> present(Trial& trial);
  Task<> introspect(Trial& trial);
  Task<> investigate();
  Task<> try_fresh_token();
  Task<> compare_with_control();
  std::vector<Trial*> suspects();
  /// Takes in whatever has been learnt of the tokens' keys meanwhile.
  void update_evidence();

  http::Client& http_;
  const ProbeBinding& binding_;
  const ProbeObserver& observer_;
  Evidence evidence_;
  /// The evidence holds only facts about them.
  std::vector<oauth::TokenPointer> tokens_;
  mcp::Report report_;
};

}  // namespace mcpcanary
