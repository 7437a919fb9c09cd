#pragma once

#include "probes/diagnosis/streak.hpp"
#include "probes/diagnosis/target_wording.hpp"

// The faults of issuers and credentials, whose incidents the failures of targets join.
namespace mcpcanary {

/// The targets that a shared fault explains at present.
struct Victims {
  std::set<std::string> targets;
  /// Empty while they are known only from before a restart.
  std::optional<Victim> first;
};
using VictimsBySubject = std::map<Subject, Victims>;

/// Whatever is open for the same owner, and is in neither list, has ended.
struct Review {
  std::vector<Finding> findings;
  /// Not failing enough to report, and not well for long enough to resolve.
  std::set<Subject> undecided;
  /// Why a subject ends, where that is more than "recovered".
  std::map<Subject, std::string> endings;
};

/// The subject of the incident that a verdict's `shared` ruling joins.
Subject shared_subject(const Ruling& ruling, const Evidence& evidence);
Subject key_subject(const std::string& issuer, const std::string& key_id);
Subject compromise_subject(const std::string& issuer, const std::string& key_id);
inline bool is_compromise(const Subject& subject) { return subject.topic.starts_with("compromised/"); }
/// The id of the key that a subject from `key_subject` concerns; otherwise empty.
std::string key_in(const Subject& subject);

/// Current tokens whose key the JWKS lacks.
struct UnpublishedKey {
  std::string kid;
  /// Good polls since the first such token.
  int polls = 0;
};

struct IssuerEvidence {
  std::string name;
  const Ledger& ledger;
  const VictimsBySubject& victims;
  Time now;
  Cadence cadence = {};
  bool managed = false;
  Duration max_key_age = 365 * one_day;

  /// Empty when there is no JWKS to watch.
  std::optional<Streak> jwks = {};
  Streak token_endpoint = {};
  /// The ids of the keys for which an unexpired token is held.
  std::set<std::string> witnessed = {};
  /// The JWKS has just changed, and the probes that will show how bad that is are still out.
  bool awaiting_probes = false;
  std::optional<UnpublishedKey> unpublished = {};
};

Review review_issuer(const IssuerEvidence& evidence);

struct CredentialEvidence {
  const CredentialSettings& settings;
  std::string issuer;
  const VictimsBySubject& victims;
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

Finding monitor_connectivity(std::size_t hosts, const std::string& example);

}  // namespace mcpcanary
