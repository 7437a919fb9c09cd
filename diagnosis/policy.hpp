#pragma once

#include <map>
#include <memory>
#include <optional>
#include <set>
#include <unordered_map>

#include "base/time.hpp"
#include "base/url.hpp"
#include "diagnosis/cause.hpp"

// The part of the configuration that the rules depend on. config/ extends these with addresses and secrets.

namespace mcpcanary {

using Labels = std::map<std::string, std::string>;
using SeverityOverrides = std::unordered_map<Cause, Severity>;

struct Cadence {
  Duration interval = 60s;
  Duration timeout = 10s;
  int failure_threshold = 2;
  int success_threshold = 2;

  bool operator==(const Cadence&) const = default;
};

/// One of a target's checks of several steps.
struct CheckPolicy {
  std::string name;
  /// Empty: the target's interval.
  std::optional<Duration> every;
  /// Whether one of its steps expects a refusal.
  bool tests_refusal = false;

  bool operator==(const CheckPolicy&) const = default;
};

struct TargetPolicy {
  std::string name;
  Url url;
  /// Empty for an open server.
  std::string credential;
  Labels labels;
  Cadence cadence;
  bool expect_auth = false;
  /// Empty unless its sign-in is walked. Otherwise it changes with the client that the walk presents.
  std::string sign_in;
  /// Empty unless its real traffic is read. Otherwise it changes with the series that show it.
  std::string traffic;
  /// Whether `protocol` names a revision.
  bool pinned = false;
  /// Set by `check`, which probes once and remembers nothing. It holds the interval that the configuration gives.
  std::optional<Duration> single_pass;
  /// Whether to leave alone the resources and prompts that nothing expects.
  bool tools_only = false;
  bool tools_changed = true;
  Duration certificate_warning = 14 * one_day;
  std::optional<Duration> audit_interval;
  SeverityOverrides severity;
  std::vector<CheckPolicy> checks;
  /// Empty if it is held to none.
  std::string contract_file;

  /// Whether only the walk shows that it works, since there is no token to probe it with.
  bool only_signs_in() const { return !sign_in.empty() && credential.empty(); }
  bool operator==(const TargetPolicy&) const = default;
};

struct CredentialPolicy {
  std::string name;
  /// "auto", "none" or a URI.
  std::string resource = "auto";
  Duration jwks_interval = 10s;
  std::optional<Duration> grace_period;
  Duration max_key_age = 365 * one_day;
  Duration min_prepublish = 10min;
  std::optional<Time> secret_expires_at;
  bool check_token_endpoint = false;
  bool managed = false;

  bool operator==(const CredentialPolicy&) const = default;
};

/// What sets one kind of credential apart, as far as the rules and their wording go.
struct CredentialKind {
  /// Whether an issuer makes its tokens on request. Otherwise the operator supplies the token.
  bool minted = true;
  /// What expires: "secret" or "token".
  std::string secret;
  std::string repair_rejection;
  std::string repair_expiry;
  /// For one that a person has signed in, and that refreshes as users' clients do: the command for that.
  std::string login_command = {};
};

struct WatchedIssuer {
  std::string name;
  std::string host;
  /// Whether its JWKS, or the metadata that leads there, is asked for.
  bool polled = true;
  /// Where its JWKS is, once that is known. A query is replaced by its fingerprint.
  std::string jwks_address;
  /// Whether that address comes from the issuer's metadata, and not from the configuration.
  bool discovered = false;
  Duration poll_interval = 10s;
  std::vector<std::string> credentials;
};

struct WatchedCredential {
  std::shared_ptr<const CredentialPolicy> policy;
  CredentialKind kind;
  /// Changes when it would get different tokens.
  std::string identity;
  /// Empty for a static token that names none.
  std::string issuer;
  /// Those that it gets tokens for, in order.
  std::vector<std::string> resources;
  /// Whether it names an `issuer`, whose metadata it reads.
  bool discovers = false;
};

enum class FileKind { included, target_file, contract };

/// A file of the configuration that is not in force as it is on the disk.
struct BrokenFile {
  std::string file;
  FileKind kind = FileKind::included;
  /// Whether its last good version is in force. Otherwise it is left out.
  bool kept = false;
  /// The first few, each with its file and line. They quote no value, since that may be a misplaced secret.
  std::vector<std::string> problems = {};
  /// The targets that it brings, or that are held to it.
  std::set<std::string> targets = {};
  /// Those of its `defaults`.
  Labels labels = {};
};

/// Everything that is watched.
struct Topology {
  Cadence defaults;
  SeverityOverrides severity;
  Duration retention = 90 * one_day;
  std::vector<WatchedIssuer> issuers;
  std::vector<WatchedCredential> credentials;
  std::vector<std::shared_ptr<const TargetPolicy>> targets;
  /// Issuers whose ledger and incidents go on under another name.
  std::map<std::string, std::string> renamed_issuers;
  std::vector<BrokenFile> broken_files = {};
};

}  // namespace mcpcanary
