#include "probes/oauth/claims.hpp"

#include "base/json.hpp"
#include "base/text.hpp"

namespace mcpcanary::oauth {
namespace {

std::vector<std::string> missing_scopes(const Json& claims, std::vector<std::string> wanted) {
  std::vector<std::string> granted;
  for (const char* name : {"scope", "scp", "scopes", "roles", "permissions"}) {
    for (const auto& scope : split(join(texts_at(claims, name), " "), " ")) granted.push_back(scope);
  }
  // Entra ID's /.default asks for whatever is granted, and never appears in a token.
  std::erase_if(wanted, [&](const std::string& scope) { return has(granted, scope) || scope.ends_with("/.default"); });
  return wanted;
}

}  // namespace

std::vector<std::string> claim_problems(const Json& claims, const CredentialSettings& credential,
                                        const std::string& resource, Time now) {
  std::vector<std::string> problems;
  const std::string issuer = text_at(claims, "iss");
  if (!credential.issuer.empty() && without_trailing_slash(issuer) != without_trailing_slash(credential.issuer.text)) {
    problems.push_back(issuer.empty()
                           ? "it has no iss"
                           : fmt::format("its iss is {}, not {}", printable(issuer), credential.issuer.text));
  }
  const std::string wanted = credential.audience.empty() ? resource : credential.audience;
  const auto audiences = texts_at(claims, "aud");
  const auto is_wanted = [&](const std::string& one) {
    return without_trailing_slash(one) == without_trailing_slash(wanted);
  };
  if (!wanted.empty() && std::none_of(audiences.begin(), audiences.end(), is_wanted)) {
    problems.push_back(audiences.empty()
                           ? "it has no aud"
                           : fmt::format("its aud is {}, not {}", printable(join(audiences, ", ")), wanted));
  }
  if (const auto expiry = number_at(claims, "exp"); !expiry) {
    problems.emplace_back("it has no exp");
  } else if (from_unix(*expiry) + credential.leeway <= now) {
    problems.push_back("it expired at " + date_and_time(from_unix(*expiry)));
  }
  if (const auto start = number_at(claims, "nbf"); start && from_unix(*start) - credential.leeway > now) {
    problems.push_back("it is not valid before " + date_and_time(from_unix(*start)));
  }
  if (text_at(claims, "sub").empty() && text_at(claims, "client_id").empty()) problems.emplace_back("it has no sub");
  if (const auto missing = missing_scopes(claims, credential.scopes); !missing.empty()) {
    problems.push_back("it lacks the scope " + join(missing, ", "));
  }
  return problems;
}

}  // namespace mcpcanary::oauth
