#include "config/settings.hpp"

#include <algorithm>

namespace mcpcanary {

std::string CredentialSettings::resource_for(const Url& target) const {
  if (!mints() || resource == "none") return {};
  if (resource != "auto") return resource;
  // Auth0 names the API in `audience` and Entra ID in the scope; both may refuse a resource beside it.
  const bool named_by_scope =
      std::any_of(scopes.begin(), scopes.end(), [](const std::string& scope) { return scope.ends_with("/.default"); });
  return !audience.empty() || named_by_scope ? std::string() : target.text.substr(0, target.text.find('?'));
}

}  // namespace mcpcanary
