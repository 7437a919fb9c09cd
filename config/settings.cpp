#include "config/settings.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace mcpcanary {
namespace {

template <class T>
bool same_value(const std::shared_ptr<T>& one, const std::shared_ptr<T>& other) {
  return one == other || (one && other && *one == *other);
}

bool is_entra(const CredentialSettings& credential) {
  const std::string& host = credential.issuer.empty() ? credential.token_url.host : credential.issuer.host;
  const auto is_of_an_app = [](const std::string& scope) { return scope.starts_with("api://"); };
  return has(std::array{"login.microsoftonline.com", "login.microsoftonline.us", "login.partner.microsoftonline.cn",
                        "login.windows.net", "sts.windows.net"},
             host) ||
         host.ends_with(".ciamlogin.com") ||
         std::any_of(credential.scopes.begin(), credential.scopes.end(), is_of_an_app);
}

}  // namespace

Transport Transport::toward(const Url& destination, const Url& owner) const {
  Transport transport = *this;
  if (destination.origin == owner.origin) return transport;
  transport.cert_file = transport.key_file = Path();
  transport.connect_to.clear();
  return transport;
}

Transport Transport::following(Reach server) const {
  Transport transport = *this;
  if (!allow_private_addresses) transport.chosen_from = server;
  return transport;
}

bool TargetSettings::operator==(const TargetSettings& other) const {
  return TargetPolicy::operator==(other) && *transport == *other.transport && headers == other.headers &&
         protocol == other.protocol && keep_alive == other.keep_alive && expect_tools == other.expect_tools &&
         expect_resources == other.expect_resources && expect_prompts == other.expect_prompts &&
         reconnect_sessions == other.reconnect_sessions && call == other.call && max_latency == other.max_latency &&
         objective == other.objective && same_value(runbook_url, other.runbook_url) &&
         same_value(public_name, other.public_name) && same_value(read, other.read) &&
         same_value(sign_in_client, other.sign_in_client) && same_value(traffic_source, other.traffic_source) &&
         same_value(contract, other.contract) &&
         std::ranges::equal(step_checks, other.step_checks, same_value<const StepCheck>);
}

std::set<std::string> TargetSettings::credentials() const {
  std::set<std::string> names = {credential};
  for (const auto& check : step_checks) names.insert(check->credential.value_or(""));
  names.erase("");
  return names;
}

std::set<std::string> Matcher::filters() const {
  const auto blank = [](const std::string& text) { return trim(text).empty(); };
  const auto blank_label = [&](const auto& label) { return blank(label.first) || blank(label.second); };
  std::set<std::string> names;
  if (!targets.empty() && std::none_of(targets.begin(), targets.end(), blank)) names.insert("targets");
  if (!causes.empty()) names.insert("causes");
  if (issuer.find_first_not_of("/ \t\r\n") != std::string::npos) names.insert("issuer");
  if (!labels.empty() && std::none_of(labels.begin(), labels.end(), blank_label)) names.insert("labels");
  if (incident) names.insert("incident");
  if (max_severity) names.insert("max_severity");
  return names;
}

std::string CredentialSettings::resource_for(const Url& target) const {
  if (resource == "none") return {};
  if (resource != "auto") return resource;
  // Auth0 names the API in `audience` and Entra ID in the scope; both may refuse a resource beside it.
  const bool named_by_scope =
      (type == CredentialType::refresh_token && is_entra(*this)) ||
      std::any_of(scopes.begin(), scopes.end(), [](const std::string& scope) { return scope.ends_with("/.default"); });
  return !audience.empty() || named_by_scope ? std::string() : target.text.substr(0, target.text.find('?'));
}

}  // namespace mcpcanary
