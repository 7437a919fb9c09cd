#pragma once

#include "daemon/engine/reload_plan.hpp"
#include "daemon/tokens/minting_supply.hpp"
#include "daemon/watch/issuer_watch.hpp"
#include "daemon/watch/target_watch.hpp"
#include "daemon/watch/traffic_watch.hpp"
#include "diagnosis/checks/changes.hpp"

namespace mcpcanary {

/// Everything that talks to issuers and targets. It carries out reload plans, and the correlator's requests for more
/// evidence.
class Watches {
 public:
  struct Ports {
    http::Client& http;
    mcp::ReplyReader& reader;
    Worker& worker;
    const ClockWatch& clock;
    ProbeObserver& observer;
    const KeyHistories& keys;
    TokenStore& tokens;
    std::function<void()> tokens_changed;
    MintingSupply::SaveBudget save_budget;
  };

  Watches(Ports ports, const std::map<std::string, oauth::MintBudget>& budgets, std::size_t most_probes);

  void apply(const ReloadPlan& plan, std::shared_ptr<const Settings> applied);
  /// Starts no more probes, polls or mints.
  void stop();
  /// For `keys refresh`: polls the JWKS and gets every token anew.
  void refresh(const std::string& issuer);
  /// For `keys can-sign`.
  void survey(const std::string& issuer);

  // A request for something that is no longer watched does nothing.
  void carry_out(const ProbeNow& request);
  void carry_out(const FollowUp& request);
  void carry_out(const RunCheckSoon& request);
  void carry_out(const CompareTools& request) { ports_.http.loop().spawn(compare_tools(request)); }
  void carry_out(const TryOtherPeers& request);
  void carry_out(const AskIssuer& request);
  void carry_out(const CheckTokenEndpoints& request);
  void carry_out(const SampleSigners& request);
  void carry_out(const MintForRepair& request);
  void carry_out(const AskCredential& request);
  void carry_out(const RenewTokens& request);
  void carry_out(const DropWitness& request);
  void carry_out(const ReadTrafficOften& request) { traffic_.read_often(request.issuer, request.duration); }

  const ProbeScheduler& scheduler() const { return scheduler_; }
  std::vector<CredentialStatus> credentials() const;
  /// What a target may have been sent, and so may quote.
  std::vector<Secret> secrets_of(const std::string& target) const;
  std::map<std::string, oauth::MintBudget> budgets() const;
  /// Whether a probe or a mint is in flight.
  bool probing() const;
  /// Whether a probe is about to start outside the schedule.
  bool probes_pending() const;
  /// Whether a poll, the check of a token endpoint or a first reading of traffic is in flight.
  bool polling() const;

 private:
  using Supplies = std::vector<std::shared_ptr<TokenSupply>>;

  void retire(const ReloadPlan& plan);
  void bind_issuer(const IssuerLayout& issuer, const Layout& layout);
  void bind_credential(const CredentialLayout& credential, const Layout& layout, const Path& database);
  void bind_traffic(const Layout& layout, const Settings& settings);
  void choose_sample_targets(const Layout& layout);
  TokenSource token_source(const std::string& credential, const Url& server) const;
  void bind_target(const std::shared_ptr<const TargetSettings>& target, ReloadStep step);
  std::shared_ptr<TokenSupply> new_supply(const CredentialLayout& credential);
  Supplies supplies_of(const std::string& issuer) const;
  Task<> check_token_endpoints(CheckTokenEndpoints request);
  Task<> check_other_peers();
  Task<> compare_tools(CompareTools request);
  Task<> read_discovery(std::string issuer);

  Ports ports_;
  ProbeScheduler scheduler_;
  sign_in::Walker walker_;
  TrafficWatch traffic_;
  TargetWatch::Ports target_ports_;
  /// Also of credentials that are not in use at present.
  std::map<std::string, std::shared_ptr<CredentialState>> credential_states_;
  std::map<std::string, std::shared_ptr<IssuerWatch>> issuers_;
  std::map<std::string, std::vector<std::string>> credentials_by_issuer_;
  std::map<std::string, std::shared_ptr<TokenSupply>> supplies_;
  std::map<std::string, std::shared_ptr<TargetWatch>> targets_;
  std::shared_ptr<const Settings> settings_;
  std::size_t endpoint_checks_ = 0;
  /// The issuers whose metadata is being read again.
  std::set<std::string> discovering_;
};

}  // namespace mcpcanary
