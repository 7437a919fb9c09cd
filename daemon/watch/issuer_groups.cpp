#include "daemon/watch/issuer_groups.hpp"

#include <set>

#include "base/crypto.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

const Url& main_address(const CredentialSettings& credential) {
  if (!credential.issuer.empty()) return credential.issuer;
  return credential.jwks_url.empty() ? credential.token_url : credential.jwks_url;
}

bool share_keys(const CredentialSettings& one, const CredentialSettings& other) {
  if (!one.jwks_url.empty() && !other.jwks_url.empty()) return one.jwks_url == other.jwks_url;
  const std::string address = without_trailing_slash(main_address(one).text);
  return !address.empty() && address == without_trailing_slash(main_address(other).text);
}

}  // namespace

std::vector<IssuerGroup> group_by_issuer(const Settings& settings) {
  std::map<std::string, std::set<std::string>> resources;
  for (const auto& target : settings.targets) {
    if (target->credential.empty()) continue;
    resources[target->credential].insert(settings.credentials.at(target->credential)->resource_for(target->url));
  }
  std::vector<IssuerGroup> groups;
  std::set<std::string> names;
  for (const auto& [name, wanted] : resources) {
    const auto& credential = settings.credentials.at(name);
    auto group = std::find_if(groups.begin(), groups.end(), [&](const IssuerGroup& candidate) {
      return std::all_of(candidate.credentials.begin(), candidate.credentials.end(),
                         [&](const auto& other) { return share_keys(*credential, *other); });
    });
    if (group == groups.end()) {
      std::string title = issuer_name(*credential);
      if (!title.empty() && !names.insert(title).second) title += " (" + name + ")";
      group = groups.insert(groups.end(), {title, main_address(*credential).host, {}, {}});
    }
    group->credentials.push_back(credential);
    group->resources[name].assign(wanted.begin(), wanted.end());
  }
  return groups;
}

std::string issuer_name(const CredentialSettings& credential) {
  const std::string& address = main_address(credential).text;
  return without_trailing_slash(address.substr(0, address.find('?')));
}

std::shared_ptr<const CredentialSettings> credential_of_issuer(const Settings& settings, const std::string& name) {
  for (const auto& [key, credential] : settings.credentials) {
    if (name == issuer_name(*credential) || name == fmt::format("{} ({})", issuer_name(*credential), key))
      return credential;
  }
  return nullptr;
}

std::string identity_of(const CredentialSettings& credential) {
  const bool refreshes = credential.type == CredentialType::refresh_token;
  const std::vector<std::string> parts = {
      credential.name,
      name_of(credential.type),
      without_trailing_slash(credential.issuer.text),
      credential.token_url.text,
      credential.client_id,
      join(credential.scopes, " "),
      credential.audience,
      form_encode(credential.endpoint_params),
      refreshes ? credential.token.file.filename().string() + fingerprint(credential.token.literal.reveal()) : ""};
  return fingerprint(join(parts, "\n"));
}

}  // namespace mcpcanary
