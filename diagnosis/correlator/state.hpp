#pragma once

#include "diagnosis/correlator/open_incidents.hpp"
#include "diagnosis/keys/key_history.hpp"
#include "diagnosis/observation.hpp"
#include "diagnosis/rules/shared_rules.hpp"
#include "diagnosis/rules/target_history.hpp"

// What the correlator remembers. Everything is keyed by name, so a reload changes only what it names.

namespace mcpcanary::correlation {

struct ToolsRecord {
  KnownTools known;
  std::string protocol_version;
  /// A different list that has not lasted long enough to be reported.
  std::optional<ToolDigests> pending;
  int same_in_a_row = 0;
};

struct EnforcementRecord {
  int open_in_a_row = 0;
  int enforced_in_a_row = 0;
  /// While set, a refused request without a token does not show that the server is mended.
  bool forgery_let_in = false;
  bool anonymous_let_in = false;
};

struct TargetRecord {
  /// Null while the target is not watched. The record is kept for a while, in case it comes back.
  std::shared_ptr<const TargetPolicy> policy;
  std::optional<Time> left_at;
  std::string issuer;
  TargetHistory history;
  std::optional<Time> last_healthy;
  /// The incident of its issuer or credential that explains its failure.
  std::optional<Subject> joined;
  /// Those about compromised keys whose tokens it still accepts.
  std::vector<Subject> trusts_compromised;
  /// The ids of the held tokens that it has accepted.
  std::vector<std::string> accepted_tokens;
  bool accepted_any = false;
  ToolsRecord tools;
  EnforcementRecord enforcement;
};

struct CredentialRecord {
  WatchedCredential watched;
  /// The token endpoint's answers to mints, and to requests without credentials.
  Streak mints;
  Streak pings;
  Streak rejections;
  std::map<std::string, Streak> rejected_resources;
  /// Empty until the first summary arrives.
  std::optional<TokensHeld> held;
};

struct IssuerRecord {
  WatchedIssuer watched;
  std::vector<std::string> targets;
  /// Empty when there is no JWKS to watch.
  std::optional<Streak> jwks = Streak();
  /// When the last good poll of this run began.
  std::optional<Time> polled_at;
  std::uint64_t fetches = 0;
  std::uint64_t set_changes = 0;
  /// The latest changes of keys, oldest first.
  Timeline key_events;
  /// Good polls since a token of an unknown key first came.
  int unpublished_polls = 0;
  /// After a change of keys, the targets whose next probe is waited for, until the deadline.
  std::set<std::string> awaited;
  Instant awaited_since;
  std::optional<Instant> awaited_until;
  bool checking_endpoints = false;
  /// Whether the token endpoints have been tried since the JWKS began to fail.
  bool endpoints_checked = false;
  bool review_at_next_tick = false;
  std::uint64_t saved_ledger_version = 0;

  bool jwks_failing() const { return jwks && jwks->failing(); }
};

/// Tells the monitor's own loss of network from everyone else failing at once.
struct Connectivity {
  /// Whether each target and issuer is unreachable, by the subject of the incident that this would open.
  std::map<Subject, bool> peers;
  std::size_t hosts = 0;
  std::size_t unreachable = 0;
  Subject last_asked;
  std::optional<Time> last_reached;
  int reached_in_a_row = 0;
  std::string example;
};

struct State {
  OpenIncidents incidents;
  KeyHistories keys;
  /// Empty until the first topology.
  std::optional<Time> started_at;
  Cadence defaults;
  SeverityOverrides severity;
  Duration retention{};
  std::map<std::string, Time> compromised;
  std::map<std::string, TargetRecord> targets;
  std::map<std::string, CredentialRecord> credentials;
  std::map<std::string, IssuerRecord> issuers;
  AffectedBySubject affected;
  Connectivity connectivity;
  Instant next_cleanup;
};

}  // namespace mcpcanary::correlation
