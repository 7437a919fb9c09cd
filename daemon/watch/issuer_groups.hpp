#pragma once

#include "config/settings.hpp"

namespace mcpcanary {

/// Credentials that share a JWKS, and so a poll, a ledger and their incidents.
struct IssuerGroup {
  /// The issuer's URL, or else that of its JWKS or token endpoint. Empty for a static token that names none.
  std::string name;
  std::string host;
  std::vector<std::shared_ptr<const CredentialSettings>> credentials;
  /// The resources that each credential's targets need, by the credential's name.
  std::map<std::string, std::vector<std::string>> resources;
};

/// Leaves out credentials that no target uses: nothing is spent on those.
std::vector<IssuerGroup> group_by_issuer(const Settings& settings);

/// What a credential's group is called, unless another has that name already.
std::string issuer_name(const CredentialSettings& credential);
/// Any credential of the group with this name; null if there is none.
std::shared_ptr<const CredentialSettings> credential_of_issuer(const Settings& settings, const std::string& name);

/// Changes when the credential would get different tokens, so that those of the old one are not used for it.
std::string identity_of(const CredentialSettings& credential);

}  // namespace mcpcanary
