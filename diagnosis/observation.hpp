#pragma once

#include <variant>

#include "base/encoding.hpp"
#include "diagnosis/check_run.hpp"
#include "diagnosis/contract_diff.hpp"
#include "diagnosis/evidence.hpp"
#include "diagnosis/sign_in.hpp"
#include "diagnosis/tools.hpp"
#include "diagnosis/validity.hpp"

// What the watches tell the correlator. Each says what was seen, and none what to conclude from it.

namespace mcpcanary {

struct ProbeFinished {
  Evidence evidence;
  Instant began;
  Peer peer = {};
  std::optional<Validity> certificate;
  SharedTools tools;
  std::string protocol_version;
  bool modern = false;
  bool has_session = false;
  ToolFlaws flaws;
  /// Why some of the official clients reject its replies, and which. Empty if all accept them.
  std::string objections;
  /// If its resources and prompts were asked for beside its tools: how that failed, or nothing.
  std::optional<std::string> other_lists;
  /// From its contract to what it listed. Null without either.
  std::shared_ptr<const ContractDiff> contract;
};

/// The answer to CompareTools.
struct ToolsCompared {
  std::string target;
  SharedTools before;
  SharedTools after;
  ContractDiff diff;
};

struct CheckRan {
  std::string target;
  std::shared_ptr<const CheckRun> run;
  Instant began;
};

/// A probe without a token would only have been refused again, so the monitor just connected.
struct ProbeSkipped {
  std::string target;
};

/// A healthy target was greeted in the era that its probes do not use.
struct OtherEraTried {
  std::string target;
  bool modern = false;
  Answer answer;
  /// After a failure: whether the usual greeting still worked.
  bool control_passed = false;
  /// It was answered, but the official clients reject that for this reason.
  std::string rejection = {};
  /// As in `ProbeFinished`.
  std::string objections = {};
};

/// A session that began with one token was continued with a later one.
struct SessionContinued {
  std::string target;
  /// Set if it failed each time, while a new session worked in between.
  std::optional<Answer> failure;
  Time first_token_expiry;
};

struct SignInWalked {
  std::string target;
  SignInWalk walk;
};

/// A credential has read its issuer's metadata again.
struct DiscoveryRead {
  std::string credential;
  /// Empty if it is sound.
  std::optional<std::string> failure;
  bool worked_before = false;
  /// The members of the metadata that the credential uses, by name.
  Fields metadata = {};
};

/// Prometheus was asked about these targets.
struct TrafficRead {
  std::vector<std::pair<std::string, TrafficReading>> by_target;
};

/// A target was asked without a token or, in an audit, with each forgery.
struct EnforcementChecked {
  struct Attempt {
    /// Completes "a request ...".
    std::string how;
    bool had_token = false;
    Enforcement outcome = Enforcement::no_evidence;
  };

  std::string target;
  bool audit = false;
  std::vector<Attempt> attempts;
};

struct JwksPolled {
  enum class Outcome {
    fetched,
    failed,
    /// The issuer has no metadata, or its metadata names no JWKS.
    not_offered,
  };

  std::string issuer;
  Outcome outcome = Outcome::fetched;
  /// A single fetch, or several in quick succession. None if a cache gave only copies older than the ledger.
  std::vector<KeyList> fetches;
  /// How long a cache had held the newest of them, and how long one may.
  Duration age{};
  Duration cache_life{};
  /// A gate asked for this poll, which made several fetches.
  bool survey = false;
  /// The issuer answered 429.
  bool throttled = false;
  /// The failure is a throttle or a firewall's challenge, aimed at the monitor.
  bool singled_out = false;
  /// Nothing was sent, because the last failure's Retry-After has not passed.
  bool skipped = false;
  std::string detail;
  bool unreachable = false;
  /// Known only after a failure.
  Peer peer;
  bool scheduled = true;
  Time began{};
  /// Where the issuer's metadata puts the JWKS, if it was the metadata that led there.
  std::string discovered_address;
};

/// A mint, or a reading of a static token, has ended.
struct TokenRequested {
  enum class Outcome { granted, unavailable, client_rejected, resource_rejected };

  std::string credential;
  std::string resource;
  Outcome outcome = Outcome::granted;
  std::string detail;
  /// False for a failure that overlapped one which has been counted already.
  bool counts = true;
  /// As in `JwksPolled`.
  bool singled_out = false;
  /// For a grant: why the official clients reject such a reply. Empty if they accept it.
  std::string rejection = {};
};

/// The token endpoint was asked without credentials.
struct TokenEndpointPinged {
  std::string credential;
  /// Empty if it is alive.
  std::optional<std::string> failure;
  bool singled_out = false;
};

/// Every token endpoint of an issuer that needed a ping has had it.
struct TokenEndpointsChecked {
  std::string issuer;
  /// Even those were pinged that the configuration does not ask to check.
  bool pinged_all = false;
};

/// A token is held whose key the ledger should know of.
struct TokenSeen {
  std::string credential;
  TokenFacts token;
  /// False for a witness.
  bool current = true;
  /// The token that it has just replaced, if any.
  std::optional<TokenFacts> replaced;
  /// It has just arrived, and was not held before.
  bool arrived = false;
};

/// A token has just been minted outside any probe.
struct TokenRenewed {
  std::string credential;
  /// A few of the targets that use it.
  std::vector<std::string> targets;
  bool new_signer = false;
};

/// A summary of the tokens that one credential holds.
struct TokensHeld {
  std::string credential;
  /// For each signer of a current token, the one that lasts longest.
  std::vector<TokenFacts> current;
  /// By the id of the key: until when some token of it is held.
  std::map<std::string, Time> held_until;
  std::size_t slots = 0;
  /// When the oldest current token was minted or read. Empty while one is missing.
  std::optional<Time> signer_known_at;
  /// When the oldest was signed. Empty while one is missing, or shows no signer.
  std::optional<Time> signer_shown_at;
  /// From when a renewal is overdue.
  Time overdue_at = Time::max();
  /// A static token's own expiry, and whether another program has been seen to replace it in time.
  std::optional<Time> static_expiry;
  bool renewed_elsewhere = false;
  /// The end that the issuer states for a refresh token, and whether the next refresh will put that off. It takes two
  /// refreshes to tell.
  std::optional<Time> refresh_expiry;
  std::optional<bool> refresh_expiry_moves;
  /// The daily limit of mints, while it is used up.
  std::optional<int> spent_limit;
  bool renewal_denied = false;
};

/// What the operator's commands have said, and when.
struct ControlsRead {
  /// Both are by thumbprint. Any other key is not compromised.
  std::map<std::string, Time> compromised;
  std::map<std::string, Time> flushed = {};
  /// By issuer: when a gate last needed frequent mints.
  std::map<std::string, Time> samples_asked = {};
  /// By the id of an open incident.
  std::map<std::int64_t, Time> acknowledged = {};
};

/// The monitor has tried to connect to Prometheus and its receivers.
struct OtherPeersTried {
  /// The first that it reached. Empty for none.
  std::string reached;
  /// Whether there was any to try.
  bool any = false;
};

struct ClockSteppedBack {
  /// Negative.
  Duration step;
};

/// Nothing was seen, but a wait may have run out.
struct TimePassed {};

using Observation = std::variant<ProbeFinished, OtherEraTried, SignInWalked, DiscoveryRead, EnforcementChecked,
                                 JwksPolled, TokenRequested, TokenEndpointPinged, TokenEndpointsChecked, TokenSeen,
                                 TokenRenewed, TokensHeld, ControlsRead, ClockSteppedBack, TimePassed, TrafficRead,
                                 OtherPeersTried, ProbeSkipped, SessionContinued, ToolsCompared, CheckRan>;

}  // namespace mcpcanary
