#pragma once

#include "daemon/watch/issuer_watch.hpp"
#include "probes/mcp/probe.hpp"

namespace mcpcanary {

/// One target, with what is needed to probe it.
struct ProbeRig {
  http::Client& http;
  std::shared_ptr<const TargetSettings> target;
  /// Both are null for an open server.
  std::shared_ptr<IssuerWatch> issuer;
  std::shared_ptr<TokenSlot> slot;

  mcp::Memory memory;
  /// Only with `keep_alive`.
  std::shared_ptr<http::Connection> kept_connection;
  /// The ids of the held tokens that it has accepted.
  std::vector<std::string> accepted_tokens;
  bool accepted_any = false;

  /// Presents a token, or none if it is empty. `new_connection` overrides `keep_alive`.
  Task<mcp::Report> ask(Secret token, mcp::Plan plan, bool new_connection);
};

/// Probes a target with every held token. On a refusal or a 5xx it varies one thing at a time, until the evidence
/// can show a cause.
class Experiment {
 public:
  /// `evidence` comes with the target's history filled in.
  Experiment(ProbeRig& rig, Evidence evidence)
      : rig_(rig), slot_(rig.slot), issuer_(rig.issuer), evidence_(std::move(evidence)) {}

  Task<> run();
  const Evidence& evidence() const { return evidence_; }
  /// Of the latest whole probe with the leading token.
  mcp::Report& report() { return report_; }

 private:
  Task<> present(Trial& trial);
  Task<> introspect(Trial& trial);
  Task<> investigate();
  Task<> try_fresh_token();
  Task<> compare_with_control();
  std::vector<Trial*> suspects();
  void look_up(Trial& trial) const;
  void remember_acceptances();

  ProbeRig& rig_;
  // Kept here, since a reload may give the rig others meanwhile.
  std::shared_ptr<TokenSlot> slot_;
  std::shared_ptr<IssuerWatch> issuer_;
  Evidence evidence_;
  mcp::Report report_;
};

}  // namespace mcpcanary
