#pragma once

#include "diagnosis/baseline.hpp"
#include "diagnosis/faults.hpp"
#include "diagnosis/keys/key_history.hpp"
#include "diagnosis/observation.hpp"
#include "diagnosis/rules/mint_overlap.hpp"
#include "diagnosis/rules/spike.hpp"
#include "diagnosis/rules/tool_changes.hpp"

// What the checks remember. Records are kept by name, and each topology links them to each other anew.

namespace mcpcanary::correlation {

/// One of an issuer's endpoints, as its tries have shown it.
struct Endpoint {
  Persistence tries;
  /// Of the latest failure.
  std::string detail;
  bool singled_out = false;

  void fail(std::string why, const Cadence& cadence, Moment now, bool only_the_monitor = false) {
    detail = std::move(why);
    singled_out = only_the_monitor;
    tries.fail({.way = 1, .confirmed = false}, cadence, now);
  }
  /// Whether it fails too often to be relied on.
  bool unsound() const { return tries.failing() || (tries.troubled() && tries.extent() != Extent::total); }
  /// "12:00:05: HTTP 503"
  std::string failure_in_words(Time now) const { return clock_time(tries.standing().since, now) + ": " + detail; }
  auto gravity() const { return std::tuple(tries.hurts(), tries.troubled(), tries.extent(), tries.failing()); }
  const Endpoint& or_worse(const Endpoint& other) const { return other.gravity() > gravity() ? other : *this; }
};

struct IssuerRecord;
struct TargetRecord;

struct CredentialRecord : WatchedCredential {
  IssuerRecord* issuer_record = nullptr;
  /// Its issuer's, or else the defaults.
  const Cadence* cadence = nullptr;
  /// The token endpoint's answers to mints, and to requests without credentials.
  Endpoint mints;
  Endpoint pings;
  Endpoint rejections;
  /// Of its issuer's metadata, as read again.
  Endpoint discovery;
  Fields metadata;
  std::map<std::string, Endpoint> rejected_resources;
  /// Why the official clients reject its latest grant. Unset before the first of this run.
  std::optional<std::string> grant_rejection;
  /// Empty until the first summary arrives.
  std::optional<TokensHeld> held;
  /// Of its latest token.
  Duration lifetime = 1h;
  MintOverlap overlap;
  /// What its supply was last told.
  std::optional<Duration> sample_interval;
  /// Probes with a token that had just been minted, in the interval that ends then.
  int presentations = 0;
  Instant presentations_until;

  const std::string& name() const { return policy->name; }
  Subject check(Topic topic) const { return {Scope::credential, name(), topic}; }
  bool has_several_tokens() const { return held && held->slots > 1; }
  bool revokes_own_tokens() const { return has_several_tokens() && overlap.revokes(); }
};

struct IssuerRecord : WatchedIssuer {
  KeyHistory* keys = nullptr;
  std::vector<CredentialRecord*> clients;
  std::vector<TargetRecord*> targets;
  /// The thresholds for its endpoints, whose rounds are as long as those of its most closely watched target.
  Cadence cadence;
  Peer peer;
  /// It has no tries while there is no JWKS to watch.
  Endpoint jwks;
  bool has_jwks = true;
  /// When the last good poll of this run began.
  std::optional<Time> polled_at;
  std::optional<Time> surveyed_at;
  /// The clock has stepped forward since that poll.
  bool clock_stepped = false;
  /// How old the last copy of the JWKS was when it came, and the most that any was.
  Duration copy_age{};
  Duration oldest_copy{};
  /// By the id of the key: the targets that refused its token when they were last shown one.
  std::map<std::string, std::set<std::string>> refusing;
  /// When the JWKS last changed, or came back.
  Time keys_changed_at{};
  std::uint64_t fetches = 0;
  int polls_since_discovery = 0;
  std::uint64_t set_changes = 0;
  /// The latest changes of keys, oldest first.
  Timeline key_events;
  RecentChanges metadata_changes;
  /// Good polls since a token of an unknown key first came.
  std::int64_t unpublished_polls = 0;
  Time unpublished_since{};
  /// After a change of keys, the targets whose next probe is waited for, until the deadline.
  std::set<std::string> awaited;
  Instant awaited_since;
  std::optional<Instant> awaited_until;
  /// Whether its last failure was no reply at all, or a 429.
  bool unreachable = false;
  bool throttled = false;
  bool checking_endpoints = false;
  /// Whether the token endpoints have been tried since the JWKS began to fail.
  bool endpoints_checked = false;
  bool review_at_next_tick = false;
  /// Until when its targets' traffic has been asked to be read often.
  Time traffic_watched_until{};
  std::uint64_t saved_ledger_version = 0;

  /// Whether a vendor runs it.
  bool managed() const {
    return std::ranges::any_of(clients, [](const CredentialRecord* client) { return client->policy->managed; });
  }
  Ledger& ledger() const { return keys->ledger; }
  Subject check(Topic topic, const std::string& key = "") const { return {Scope::issuer, name, topic, key}; }
  /// For how long servers may go on using a JWKS that has changed.
  Duration cache_time() const { return keys->status.min_prepublish + keys->status.cache_life; }
  /// For how long after a key's removal they may begin to refuse its tokens.
  Duration removal_window() const { return cache_time() + 5min; }
  KeyStatus key_status_of(const TokenFacts& token, Time now) const {
    const bool known = has_jwks && token.verifiable && (polled_at || !token.key.empty());
    return known ? ledger().status_of(token.key, now) : KeyStatus::unknown;
  }
};

struct TargetRecord {
  /// Null while the target is not watched. The record is kept for a while, in case it comes back.
  std::shared_ptr<const TargetPolicy> policy;
  std::optional<Time> left_at;
  CredentialRecord* credential = nullptr;
  IssuerRecord* issuer = nullptr;
  Peer peer;
  Health health;
  /// What the latest probe found by itself.
  TargetState probed = TargetState::unknown;
  /// The share of its users who hold a token of a key that has gone, and that it is not shown to accept.
  float stranded = 0;
  /// The ids of the held tokens that it has accepted.
  std::vector<std::string> accepted_tokens;
  bool accepted_any = false;
  /// The last token that it was shown at its mint was refused for a moment.
  bool refused_new_token = false;
  /// The age of the last token that stopped working while a fresh one worked, and whether the one before had that age.
  bool refuses_at_that_age = false;
  Duration age_at_refusal{};
  /// Its answer to a request without a token, while a good one worked.
  std::unique_ptr<Answer> usual_anonymous;
  Time anonymous_checked_at{};
  /// From when it may be shown another token at the moment of its mint.
  Instant next_presentation;
  /// After it has limited the monitor's rate: from when it gets follow-ups again.
  Instant follow_ups_from;
  Time other_era_tried_at{};
  KnownTools tools;
  std::string protocol_version;
  ToolChanges tool_changes;
  /// The latest comparison that broke its contract. It is kept for a while, since only some replicas may do so.
  std::shared_ptr<const ContractDiff> contract_breaks;
  /// The tool or resource that its latest probe found missing or broken, such as "tool search".
  std::string failed_item;
  Baseline baseline;
  /// Of its requests, while they went on working.
  RecentChanges changes;
  /// If that was in this run. What the monitor saw for the first time before then is no change.
  Time first_worked_at{};
  /// When `baseline.last_working` was last stored, and whether it has changed since.
  Instant facts_saved_at = long_ago;
  bool facts_unsaved = false;
  /// The last walk of its sign-in, and whether something else suggests that the issuer's steps have broken since.
  std::shared_ptr<const SignInWalk> walk;
  bool walk_doubted = false;

  const std::string& name() const { return policy->name; }
  std::string issuer_name() const { return issuer == nullptr ? "" : issuer->name; }
  Duration interval() const { return policy->cadence.interval; }
  Subject check(Topic topic = Topic::health, std::string key = "") const {
    return {Scope::target, name(), topic, std::move(key)};
  }
  Subject issuers_check(Topic topic) const { return {Scope::issuer, issuer_name(), topic}; }
  /// A step that stops users and one that only breaks a rule are checked apart.
  Subject sign_in_check(SignInOutcome outcome) const { return check(Topic::sign_in, name_of(outcome)); }
  /// `topic` is `steps`, or `refusal` for a step that is let in.
  Subject step_check(Topic topic, const std::string& name) const { return check(topic, "check " + name); }
  Subject era_check(bool modern) const { return check(Topic::revision, modern ? "modern" : "legacy"); }
};

struct SpikeRecord : Spike {
  /// Whether Prometheus gave the latest reading.
  bool known = false;
  /// Once it is established: when a probe and a poll were asked for, and whether the probe has come.
  std::optional<Moment> asked_at = {};
  bool probed = false;
  /// Until when it may be only the tail of a fault that has ended.
  Time excused_until{};
};

/// Who depends on one thing.
struct Dependents {
  std::vector<const TargetRecord*> targets;
  std::vector<const IssuerRecord*> issuers;
  std::size_t hosts = 0;

  std::size_t size() const { return targets.size() + issuers.size(); }
};

/// What has been asked of a thing's dependents since one began to fail.
struct Inquiry {
  /// The targets that have yet to answer, and until when a new fault waits for them.
  std::set<std::string> awaited;
  Instant deadline;
  std::size_t next_to_ask = 0;
  /// A fault is due and waits only for these answers. With many failures, further questions would never let them end.
  bool closed = false;
};

struct Neighbours {
  /// It is made when a fault first needs it, and holds only things with several dependents.
  std::optional<std::map<Dependency, Dependents>> by_thing;
  Instant made_at;
  bool outdated = false;
  std::map<Dependency, Inquiry> inquiries;
  /// Prometheus or the receiver that the monitor reached when it last tried them.
  std::string reachable_peer;
  Instant peers_tried_at;
  Instant peers_failed_at = long_ago;
  bool trying_peers = false;
};

struct State {
  Faults faults;
  KeyHistories keys;
  ControlsRead controls;
  /// Empty until the first topology.
  std::optional<Time> started_at;
  std::optional<Moment> last_turn;
  Time stepped_forward_at{};
  Cadence defaults;
  SeverityOverrides severity;
  Duration retention{};
  std::map<std::string, TargetRecord> targets;
  std::map<std::string, CredentialRecord> credentials;
  std::map<std::string, IssuerRecord> issuers;
  /// By target.
  std::map<std::string, SpikeRecord> spikes;
  Neighbours neighbours;
  /// Until when the faults of issuers that have left the configuration are kept.
  std::optional<Instant> orphans_until;
  Instant next_cleanup;
};

}  // namespace mcpcanary::correlation
