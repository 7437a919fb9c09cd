#pragma once

#include <variant>

#include "diagnosis/baseline.hpp"
#include "diagnosis/check_run.hpp"
#include "diagnosis/rules/target_rules.hpp"
#include "diagnosis/sign_in.hpp"
#include "diagnosis/tools.hpp"

// What the correlator asks of the engine after an observation: more evidence, or something to store.

namespace mcpcanary {

/// Outside its schedule.
struct ProbeNow {
  std::string target;
};

/// A check is in doubt, so another probe would help. It is left out where it could do harm.
struct FollowUp {
  std::string target;
  Instant due;
  /// It is likely to be refused, which counts toward a ban.
  bool risks_refusal = false;
};

/// A check of several steps is in doubt, so its next run should not wait for its own pace.
struct RunCheckSoon {
  std::string target;
  std::string check;
  Instant due;
};

/// Is answered by ToolsCompared.
struct CompareTools {
  std::string target;
  SharedTools before;
  SharedTools after;
};

/// Is answered by OtherPeersTried.
struct TryOtherPeers {};

struct AskIssuer {
  enum {
    poll,
    /// Is answered by a DiscoveryRead for each credential that names an `issuer`.
    read_discovery,
    /// The JWKS has changed, so the signing key may change soon. Mint now, and then ever more rarely.
    look_for_new_signer,
  } what;
  std::string issuer;
};

struct AskCredential {
  enum {
    mint_now,
    stop_looking_for_signer,
    /// The issuer seems to be back, so a backoff need not be sat out.
    retry_mints,
    /// The ledger has keys that may verify held tokens whose signer is unknown.
    identify,
  } what;
  std::string credential;
};

/// Is answered by TokenEndpointsChecked.
struct CheckTokenEndpoints {
  std::string issuer;
  bool ping_all = false;
};

/// Mint every token anew this often, while the budget has room. Empty: only renew them.
struct SampleSigners {
  std::string credential;
  std::optional<Duration> interval;
};

/// Only a new token can show the repair. Replace one that is this old, if the budget has room.
struct MintForRepair {
  std::string credential;
  /// Whose token to replace. Empty for any whose key is unpublished.
  std::string target;
  Duration least_age{};
};

/// Replace each current token that has the same signer as `like`.
struct RenewTokens {
  std::string credential;
  TokenFacts like;
};

struct DropWitness {
  std::string target;
  std::string token_id;
};

/// Metadata has shown that two ledgers are of one JWKS, or no longer are. Plan again with the same settings.
struct RegroupIssuers {};

struct LogKeyEvent {
  std::string issuer;
  std::string message;
};

struct SaveIssuer {
  std::string issuer;
};

/// Its stored ledger, with the acceptances, is now part of another's.
struct MergeStoredIssuer {
  std::string issuer;
  std::string into;
};

struct SaveAcceptance {
  std::string issuer;
  std::string key;
  std::string target;
};

struct DeleteAcceptances {
  std::vector<std::string> targets;
};

struct SaveTools {
  std::string target;
  KnownTools tools;
};

struct SaveBaseline {
  std::string target;
  Baseline baseline;
};

/// For the status: a walk as it has been judged.
struct ShowSignIn {
  std::string target;
  std::shared_ptr<const SignInWalk> walk;
};

/// For the status.
struct ShowCheckRun {
  std::string target;
  std::shared_ptr<const CheckRun> run;
};

/// For the status, with the cause and the summary of the fault that users meet.
struct ShowHealth {
  std::string target;
  Health health;
  std::optional<std::pair<Cause, std::string>> why;
  bool just_probed = false;
};

/// A key has gone, so read the traffic of the issuer's targets often for so long.
struct ReadTrafficOften {
  std::string issuer;
  Duration duration;
};

/// For the status.
struct ShowTraffic {
  std::string target;
  TrafficReading reading;
  /// Empty until the baseline is usable.
  std::optional<double> baseline_share;
};

using Action =
    std::variant<ProbeNow, FollowUp, TryOtherPeers, AskIssuer, AskCredential, CheckTokenEndpoints, SampleSigners,
                 MintForRepair, RenewTokens, DropWitness, RegroupIssuers, LogKeyEvent, SaveIssuer, MergeStoredIssuer,
                 SaveAcceptance, DeleteAcceptances, SaveTools, SaveBaseline, ShowSignIn, ShowHealth, ReadTrafficOften,
                 ShowTraffic, RunCheckSoon, CompareTools, ShowCheckRun>;

struct Changes {
  std::vector<Action> actions;
  /// For a finished probe: its evidence, completed with what the correlator knows, and the verdict on it.
  std::optional<std::pair<Evidence, Verdict>> judged;
  /// Whether a standing fault has changed, so that `reconcile` should not wait for the next tick.
  bool news = false;
};

}  // namespace mcpcanary
