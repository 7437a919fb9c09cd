#pragma once

#include "diagnosis/baseline.hpp"
#include "diagnosis/correlator/open_incidents.hpp"
#include "diagnosis/keys/key_history.hpp"
#include "diagnosis/observation.hpp"
#include "diagnosis/rules/mint_overlap.hpp"
#include "diagnosis/rules/shared_rules.hpp"
#include "diagnosis/rules/spike.hpp"
#include "diagnosis/rules/target_history.hpp"
#include "diagnosis/rules/tool_changes.hpp"

// What the correlator remembers. Everything is keyed by name, so a reload changes only what it names.

namespace mcpcanary::correlation {

/// A Streak without its times and words, for what is kept for every target.
struct Run {
  int failures = 0;
  int successes = 0;

  /// A try outside the schedule starts a run of failures but does not lengthen it.
  void fail(bool scheduled = true) {
    *this = {std::min(failures + (scheduled || failures == 0 ? 1 : 0), Streak::longest), 0};
  }
  void pass() { *this = {0, std::min(successes + 1, Streak::longest)}; }
};

struct ToolsRecord {
  KnownTools known;
  std::string protocol_version;
  ToolChanges changes;
  int steady_in_a_row = 0;
  /// Of clients' accepting the list, and of the server's other lists.
  Run usable;
  Run other_lists;
  /// Those of the last list that had any, until the known list has none.
  std::unique_ptr<ToolFlaws> flaws;
};

struct EraRecord {
  Time tried_at{};
  Run run;
};

struct SignInRecord {
  /// Null before the first.
  std::shared_ptr<const SignInWalk> walk;
  Run run;
  /// The incident that it is a member of, and the step at which it last failed.
  std::optional<Subject> incident;
  std::optional<SignInStep> failed_at;
  /// Something else suggests that the issuer's steps have broken.
  bool doubted = false;
};

struct SpikeRecord {
  Spike spike;
  /// Whether the last reading was.
  bool known = false;
  /// Once it is established: when a probe and a poll were asked for, and whether the probe has come.
  std::optional<Moment> asked_at = {};
  bool probed = false;
  /// The id and the subject of the incident that explains it.
  std::optional<std::pair<std::int64_t, Subject>> incident = {};
  /// Until when it may be only the tail of an incident that has ended.
  Time excused_until{};
};

struct EnforcementRecord {
  int open_in_a_row = 0;
  int enforced_in_a_row = 0;
  /// While set, a refused request without a token does not show that the server is mended.
  bool forgery_let_in = false;
  bool anonymous_let_in = false;
};

using FailureKind = std::pair<std::string, int>;

struct TargetRecord {
  /// Null while the target is not watched. The record is kept for a while, in case it comes back.
  std::shared_ptr<const TargetPolicy> policy;
  std::optional<Time> left_at;
  std::string issuer;
  TargetHistory history;
  std::optional<Time> last_healthy;
  /// Whether the last probe found it up.
  bool up = false;
  /// The incident of its issuer or credential that explains its failure.
  std::optional<Subject> joined;
  /// The group that it is a member of, and since when the group has not explained its failure.
  std::optional<Subject> group;
  std::optional<Instant> apart_since;
  /// The cause and status of its own failure at the last probe.
  std::optional<FailureKind> failing;
  /// Those about compromised keys whose tokens it still accepts.
  std::vector<Subject> trusts_compromised;
  /// The ids of the held tokens that it has accepted.
  std::vector<std::string> accepted_tokens;
  bool accepted_any = false;
  /// A hash of the claims of the last current token that it accepted; zero for none.
  std::size_t accepted_claims = 0;
  /// Its answer to a request without a token, while a good one worked.
  std::unique_ptr<Answer> guard;
  std::optional<Time> guard_checked_at;
  /// From when it may be shown another token at the moment of its mint.
  Instant next_presentation;
  /// The age at which it last refused a token for that, and when.
  std::optional<std::pair<Duration, Time>> age_limit;
  ToolsRecord tools;
  EnforcementRecord enforcement;
  Baseline baseline;
  EraRecord other_era;
  /// Null unless its sign-in is walked.
  std::unique_ptr<SignInRecord> sign_in;
};

struct CredentialRecord {
  WatchedCredential watched;
  /// The token endpoint's answers to mints, and to requests without credentials.
  Streak mints;
  Streak pings;
  Streak rejections;
  /// Of its issuer's metadata, as read again.
  Streak discovery;
  std::map<std::string, Streak> rejected_resources;
  /// Empty until the first summary arrives.
  std::optional<TokensHeld> held;
  MintOverlap overlap;
  /// What its supply was last told.
  std::optional<Duration> sample_interval;
  /// Probes with a token that had just been minted, in the interval that ends then.
  int presentations = 0;
  Instant presentations_until;
};

/// A target's own failure, ready to be reported.
struct OwnFailure {
  Finding finding;
  std::optional<TimelineEntry> last_healthy;
};

/// An origin that enough targets share for them to form a group.
struct OriginRecord {
  std::vector<std::string> targets;
  std::map<FailureKind, std::set<std::string>> failing;
  /// Failures that wait until the targets that were asked have answered, or until the deadline.
  std::map<std::string, OwnFailure> held;
  std::set<std::string> asked;
  std::size_t next_to_ask = 0;
  Instant deadline;
};

struct IssuerRecord {
  WatchedIssuer watched;
  std::vector<std::string> targets;
  /// Empty when there is no JWKS to watch.
  std::optional<Streak> jwks = Streak();
  /// When the last good poll of this run began.
  std::optional<Time> polled_at;
  std::optional<Time> surveyed_at;
  /// The clock has stepped forward since that poll.
  bool clock_stepped = false;
  /// How old the last copy of the JWKS was when it came, and the most that any was.
  Duration copy_age{};
  Duration oldest_copy{};
  /// Its last failure was a 429.
  bool throttled = false;
  /// By the id of the key: the targets that refused its token when they were last shown one.
  std::map<std::string, std::set<std::string>> refusing;
  /// When the JWKS last changed, or came back.
  Time keys_changed_at{};
  std::uint64_t fetches = 0;
  int polls_since_discovery = 0;
  std::uint64_t set_changes = 0;
  /// The latest changes of keys, oldest first.
  Timeline key_events;
  /// Good polls since a token of an unknown key first came.
  int unpublished_polls = 0;
  Time unpublished_since{};
  /// After a change of keys, the targets whose next probe is waited for, until the deadline.
  std::set<std::string> awaited;
  Instant awaited_since;
  std::optional<Instant> awaited_until;
  bool checking_endpoints = false;
  /// Whether the token endpoints have been tried since the JWKS began to fail.
  bool endpoints_checked = false;
  bool review_at_next_tick = false;
  /// Until when its targets' traffic has been asked to be read often.
  Time traffic_watched_until{};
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
  std::optional<Moment> last_turn;
  Time stepped_forward_at{};
  Cadence defaults;
  SeverityOverrides severity;
  Duration retention{};
  std::map<std::string, Time> compromised;
  std::map<std::string, Time> flushed;
  std::map<std::string, Time> sample_requests;
  std::map<std::int64_t, Time> acknowledged;
  std::map<std::string, OriginRecord> origins;
  std::map<std::string, TargetRecord> targets;
  std::map<std::string, CredentialRecord> credentials;
  std::map<std::string, IssuerRecord> issuers;
  AffectedBySubject affected;
  /// By target.
  std::map<std::string, SpikeRecord> spikes;
  /// By the id of each open incident that has spiking targets: its worst impact so far.
  std::map<std::int64_t, Impact> worst_impacts;
  Connectivity connectivity;
  Instant next_cleanup;
};

}  // namespace mcpcanary::correlation
