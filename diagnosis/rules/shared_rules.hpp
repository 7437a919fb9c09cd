#pragma once

#include "diagnosis/rules/target_wording.hpp"

// The faults of issuers and credentials, whose incidents the failures of targets join.

namespace mcpcanary {

/// One of an issuer's endpoints, as its tries have shown it.
struct Endpoint {
  Persistence tries;
  /// Of the latest failure.
  std::string detail;

  void fail(std::string why, const Cadence& cadence, Moment now) {
    detail = std::move(why);
    tries.fail({.way = 1, .confirmed = false}, cadence, now);
  }
  /// Whether it fails too often to be relied on.
  bool unsound() const { return tries.failing() || (tries.troubled() && tries.extent() != Extent::total); }
};

/// Of two endpoints, the one whose fault is more certain.
const Endpoint& worse(const Endpoint& one, const Endpoint& other);

/// What the probes say of a shared fault: the targets whose failures blame it.
struct Sufferers {
  std::set<std::string> targets;
  /// Null while they are known only from before a restart.
  std::shared_ptr<const TargetFailure> first;
  /// When one of them last showed it.
  Time seen_at{};
};

Sufferers sufferers_of(const Faults& faults, const Subject& subject);

/// Any other fault of the same owner has ended.
struct Review {
  std::vector<Finding> findings;
  /// For a finding that rests on tries, and so may only be suspected. The others are proved.
  std::map<Subject, Persistence> tries;
  /// Not failing enough to report, and not well for long enough to resolve.
  std::set<Subject> undecided;
  /// Why a subject ends, where that is more than "recovered".
  std::map<Subject, std::string> endings;
  /// For an undecided subject whose remedy has been followed: what is left to do.
  std::map<Subject, std::string> remedies;
};

/// Current tokens whose key the JWKS lacks.
struct UnpublishedKey {
  std::string kid;
  /// Good polls since the first such token.
  int polls = 0;
  /// A target's own incident has just paged for what may be the same change of keys.
  bool may_be_reported = false;
};

struct IssuerEvidence {
  std::string name;
  const Ledger& ledger;
  const Faults& faults;
  Time now;
  Cadence cadence = {};
  bool managed = false;
  Duration max_key_age = 365 * one_day;
  /// Empty when there is no JWKS to watch.
  std::optional<Endpoint> jwks = {};
  Endpoint token_endpoint = {};
  /// Whether the JWKS has answered in this run, or the token endpoints have been tried since it began to fail.
  bool tried_both = false;
  /// The ids of the keys for which an unexpired token is held.
  std::set<std::string> witnessed = {};
  /// The JWKS has just changed, and the probes that will show how bad that is have not all ended.
  bool awaiting_probes = false;
  std::optional<UnpublishedKey> unpublished = {};
  bool mints_overdue = false;
  /// For how long servers may go on using a JWKS that has changed.
  Duration cache_time{};
  /// When the clock last stepped forward, which starts that time again.
  Time stepped_forward_at{};
  /// By thumbprint: when the operator said that every cache has been flushed of a compromised key.
  std::map<std::string, Time> flushed = {};
};

/// The subject for tokens that have stopped working, and that a change of the issuer's shared secret would explain.
inline Subject shared_secret_of(const std::string& issuer) { return {Scope::issuer, issuer, Topic::revoked}; }

/// Whether the operator's word about a flush is later than any sign that the key was still trusted.
bool flush_counts(const KeyRecord& record, const std::map<std::string, Time>& flushed, Time accepted_at);

/// Whether two faults of one issuer's keys are likely the same rotation gone wrong.
bool is_same_rotation(const Finding& one, const Finding& other, bool other_is_back);
/// Of such faults, the incident shows the one that this puts first.
bool matters_more(const Finding& one, const Finding& other);

Review review_issuer(const IssuerEvidence& evidence);

struct CredentialEvidence {
  const WatchedCredential& credential;
  const Faults& faults;
  Time now;
  Cadence cadence = {};
  Endpoint rejections = {};
  /// A static token's own expiry.
  std::optional<Time> token_expires_at = {};
  /// Whether another program has been seen to replace a short-lived static token before it expired.
  bool token_is_renewed = false;
  /// The daily limit, while it keeps a token from being renewed.
  std::optional<int> spent_limit = {};
  bool revokes_own_tokens = false;
};

Review review_credential(const CredentialEvidence& evidence);

}  // namespace mcpcanary
