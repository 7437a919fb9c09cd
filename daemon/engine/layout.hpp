#pragma once

#include "alerts/routing.hpp"
#include "config/settings.hpp"
#include "diagnosis/keys/key_history.hpp"
#include "probes/oauth/token.hpp"

// What the settings ask to have watched, and how those things depend on each other. No I/O.

namespace mcpcanary {

/// Credentials that share a JWKS, and so a poll, a ledger and their incidents. Its name is the issuer's URL, or else
/// that of its JWKS or token endpoint.
struct IssuerLayout : WatchedIssuer {
  /// The credential whose addresses and transport the poll uses.
  std::string polled_through;
};

struct CredentialLayout {
  std::shared_ptr<const CredentialSettings> settings;
  CredentialKind kind;
  /// Fingerprints of the settings that decide what tokens it gets, and of where it reads its own token from.
  std::string identity;
  std::string source;
  /// Empty for a static token that names none.
  std::string issuer;
  /// The resources that its targets need, each with the origins of those targets. Null where it is a target's own URL.
  std::map<std::string, oauth::Origins> resources;

  /// Changes when the tokens that it holds must not be used for it any more.
  std::string full_identity() const { return identity + source; }
};

struct Layout {
  Cadence defaults;
  std::map<std::string, IssuerLayout> issuers;
  /// Only those that a target uses: nothing is spent on the others.
  std::map<std::string, CredentialLayout> credentials;
  /// In the order of the configuration.
  std::vector<std::shared_ptr<const TargetSettings>> targets;
  /// The keys are the targets' own names.
  std::map<std::string_view, const TargetSettings*> targets_by_name;
  /// A target is under the credentials of its checks too.
  std::map<std::string, Audience> targets_by_credential;
  std::map<std::string, Audience> targets_by_broken_file;

  const TargetSettings* find_target(std::string_view name) const;
  Audience audience_of(const Subject& subject) const;
  /// The subject itself, or all those of an issuer.
  std::vector<std::string> credentials_of(const Subject& subject) const;
};

/// `known` says where issuers' metadata has put their JWKS, and under which names ledgers exist.
Layout lay_out(const Settings& settings, const KeyHistories& known);

/// What a credential's ledger is called, unless it shares one or another has that name already.
std::string issuer_name(const CredentialSettings& credential);
/// The stored ledger of a credential, for commands that cannot tell which credentials the daemon's targets use.
std::string ledger_name_of(const CredentialSettings& credential, const KeyHistories& stored);

}  // namespace mcpcanary
