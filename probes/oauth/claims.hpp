#pragma once

#include <string>
#include <vector>

#include "base/json_fwd.hpp"
#include "config/settings.hpp"

namespace mcpcanary::oauth {

/// What a resource server would probably object to in a JWT's or an introspection reply's claims, one phrase each.
/// `now` is on the issuer's clock.
std::vector<std::string> claim_problems(const Json& claims, const CredentialSettings& credential,
                                        const std::string& resource, Time now);

}  // namespace mcpcanary::oauth
