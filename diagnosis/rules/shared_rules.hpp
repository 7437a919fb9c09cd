#pragma once

#include "diagnosis/rules/target_wording.hpp"
#include "diagnosis/streak.hpp"

// The faults of issuers and credentials, whose incidents the failures of targets join.

namespace mcpcanary {

/// The targets that a shared fault explains at present.
struct AffectedTargets {
  std::set<std::string> targets;
  /// Empty while they are known only from before a restart.
  std::optional<TargetFailure> first;
  /// For a compromised key: when a target last accepted it.
  Time accepted_at{};
};

using AffectedBySubject = std::map<Subject, AffectedTargets>;

/// Whatever is open for the same owner, and is in neither list, has ended.
struct Review {
  std::vector<Finding> findings;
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
  const AffectedBySubject& affected;
  Time now;
  Cadence cadence = {};
  bool managed = false;
  Duration max_key_age = 365 * one_day;
  /// Empty when there is no JWKS to watch.
  std::optional<Streak> jwks = {};
  Streak token_endpoint = {};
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
  /// The deadline of the open incident about its shared secret.
  std::optional<Time> old_secret_until = {};
};

/// The subject for tokens that have stopped working, and that a change of the issuer's shared secret would explain.
inline Subject shared_secret_of(const std::string& issuer) { return {Scope::issuer, issuer, Topic::revoked}; }

/// Whether the operator's word about a flush is later than any sign that the key was still trusted.
bool flush_counts(const KeyRecord& record, const std::map<std::string, Time>& flushed, Time accepted_at);

/// Whether two faults of one issuer's keys are likely the same rotation gone wrong.
bool is_same_rotation(const Finding& one, const Finding& other);
/// Of such faults, the incident shows the one that this puts first.
bool matters_more(const Finding& one, const Finding& other);

Review review_issuer(const IssuerEvidence& evidence);

struct CredentialEvidence {
  const WatchedCredential& credential;
  const AffectedBySubject& affected;
  Time now;
  Cadence cadence = {};
  Streak rejections = {};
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
