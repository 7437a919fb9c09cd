#include "config/settings.hpp"

#include <algorithm>

namespace mcpcanary {

Transport Transport::toward(const Url& destination, const Url& owner) const {
  Transport transport = *this;
  if (destination.origin != owner.origin) transport.cert_file = transport.key_file = Path();
  return transport;
}

bool TargetSettings::operator==(const TargetSettings& other) const {
  return TargetPolicy::operator==(other) && *transport == *other.transport && headers == other.headers &&
         protocol == other.protocol && keep_alive == other.keep_alive && expect_tools == other.expect_tools &&
         call == other.call && max_latency == other.max_latency;
}

std::string CredentialSettings::resource_for(const Url& target) const {
  if (resource == "none") return {};
  if (resource != "auto") return resource;
  // Auth0 names the API in `audience` and Entra ID in the scope; both may refuse a resource beside it.
  const bool named_by_scope =
      std::any_of(scopes.begin(), scopes.end(), [](const std::string& scope) { return scope.ends_with("/.default"); });
  return !audience.empty() || named_by_scope ? std::string() : target.text.substr(0, target.text.find('?'));
}

}  // namespace mcpcanary
