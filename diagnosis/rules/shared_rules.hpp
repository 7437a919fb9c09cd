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
};

using AffectedBySubject = std::map<Subject, AffectedTargets>;

/// Whatever is open for the same owner, and is in neither list, has ended.
struct Review {
  std::vector<Finding> findings;
  /// Not failing enough to report, and not well for long enough to resolve.
  std::set<Subject> undecided;
  /// Why a subject ends, where that is more than "recovered".
  std::map<Subject, std::string> endings;
};

/// Current tokens whose key the JWKS lacks.
struct UnpublishedKey {
  std::string kid;
  /// Good polls since the first such token.
  int polls = 0;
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
};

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
};

Review review_credential(const CredentialEvidence& evidence);

}  // namespace mcpcanary
