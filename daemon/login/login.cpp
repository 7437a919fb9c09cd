#include "base/json.hpp"
#include "base/text.hpp"
#include "daemon/commands/setup.hpp"
#include "daemon/init/survey.hpp"
#include "daemon/login/browser.hpp"
#include "daemon/login/redirect.hpp"
#include "probes/oauth/refresh.hpp"
#include "probes/oauth/registration.hpp"

namespace mcpcanary::commands {
namespace {

constexpr std::size_t most_resources = 20;

using CredentialPointer = std::shared_ptr<const CredentialSettings>;

Result<CredentialPointer> credential_to_sign_in(const Settings& settings, const std::string& name) {
  std::vector<std::string> names;
  for (const auto& [each, credential] : settings.credentials) {
    if (credential->type == CredentialType::refresh_token) names.push_back(each);
  }
  if (has(names, name) || (name.empty() && names.size() == 1))
    return settings.credentials.at(name.empty() ? names.front() : name);
  if (settings.credentials.contains(name))
    return fail("the credential {} is not of type refresh_token, so it has no use for a sign-in", name);
  if (!name.empty()) return fail("{}", no_such("credential", name, names));
  if (names.empty())
    return fail("the configuration has no credential of type refresh_token; `mcpcanary init URL` writes one");
  return fail("name the credential to sign in: {}", join_some(names, 20));
}

/// A refresh token serves only the resources that its sign-in named.
Result<std::vector<std::string>> resources_of(const Settings& settings, const CredentialSettings& credential) {
  std::vector<std::string> resources;
  if (credential.resource != "auto") return std::vector{credential.resource_for(Url())};
  for (const auto& target : settings.targets) {
    const std::string resource = credential.resource_for(target->url);
    if (target->credentials().contains(credential.name) && !has(resources, resource)) resources.push_back(resource);
    if (resources.size() > most_resources)
      return fail("its targets are more than {} resources; set one resource on the credential", most_resources);
  }
  return resources;
}

class Login {
 public:
  Login(const Settings& settings, const CredentialSettings& credential, const LoginRequest& request)
      : settings_(settings),
        credential_(std::make_shared<CredentialSettings>(credential)),
        request_(request),
        chain_(credential, settings.database) {}

  /// Gives the file that holds the refresh token.
  Result<Path> run() {
    const auto resources = resources_of(settings_, *credential_);
    if (!resources) return fail("{}", resources.error());
    // Before anybody types a password.
    const auto ready = chain_.check_writable().and_then([this] { return find_endpoints(); });
    const auto redirect_uri =
        ready.and_then([this] { return redirect_.listen(credential_->redirect_uri, request_.port); });
    if (!redirect_uri) return fail("{}", redirect_uri.error());
    if (credential_->scopes.empty()) ask_servers_for_scopes();
    if (const auto registered = register_client(*redirect_uri); !registered) return fail("{}", registered.error());
    const oauth::Authorization authorization = request_for(*redirect_uri, *resources);
    invite(address_of(authorization));
    return redirect_.wait_for(authorization, request_.timeout)
        .and_then([&](const Fields& answer) {
          return authorization.code_in(answer, credential_->issuer.text, endpoints_.names_itself);
        })
        .and_then([&](const Secret& code) { return redeem(exchange_form(authorization, code)); });
  }

 private:
  Result<void> find_endpoints() {
    const auto found = io_.await(issuer_.endpoints());
    endpoints_ = found.value_or(oauth::Endpoints().overridden_by(*credential_));
    if (endpoints_.authorization.empty())
      return fail("{}; set authorization_url on the credential",
                  found ? "the issuer names no authorization endpoint" : found.error().detail);
    return require_https(endpoints_.authorization);
  }

  Result<void> require_https(const Url& url) const {
    if (url.is_private() || credential_->transport.allow_insecure_http) return {};
    return fail("{} is neither https nor on loopback; see allow_insecure_http", printable(url.shown()));
  }

  /// Without configured scopes, it asks for those that users' clients do.
  void ask_servers_for_scopes() {
    std::size_t asked = 0;
    for (const auto& target : settings_.targets) {
      if (target->credential != credential_->name || ++asked > most_resources) continue;
      for (const std::string& scope : survey(io_, *target).user_scopes) {
        if (!has(credential_->scopes, scope)) credential_->scopes.push_back(scope);
      }
    }
  }

  Url address_of(const oauth::Authorization& authorization) const {
    return endpoints_.authorization.with_query(oauth::with_configured_fields(authorization.parameters(), *credential_));
  }

  Fields exchange_form(const oauth::Authorization& authorization, const Secret& code) const {
    return oauth::with_configured_fields(authorization.exchange_form(code), *credential_);
  }

  bool is_refused(const oauth::Authorization& trial) {
    http::Request request{.url = address_of(trial), .deadline = steady_now() + settings_.defaults.timeout};
    request.follow_no_redirect = true;
    const auto response = io_.await(http::fetch(io_.http, credential_->transport, request));
    return response.status >= 400 || !field_value(query_of(response.header("location")), "error").empty();
  }

  /// RFC 8707 lets `resource` be repeated, but some issuers take each parameter only once.
  oauth::Authorization request_for(const std::string& redirect_uri, std::vector<std::string> resources) {
    const auto request = [&](std::vector<std::string> named) {
      return oauth::Authorization(credential_->client_id, redirect_uri, scope(), std::move(named));
    };
    if (resources.size() > 1 && is_refused(request(resources)) && !is_refused(request({resources.front()}))) {
      remark(fmt::format(
          "mcpcanary: note: the issuer takes only one resource, so this signs in for {}. If it then refuses "
          "tokens for the other targets, give each a credential of its own.",
          resources.front()));
      resources.resize(1);
    }
    return request(std::move(resources));
  }

  std::string scope() const {
    std::vector<std::string> scopes = credential_->scopes;
    if (has(endpoints_.scopes, "offline_access") && !has(scopes, "offline_access"))
      scopes.emplace_back("offline_access");
    return join(scopes, " ");
  }

  // Anew at each sign-in, since a forgotten client is a common reason to need one.
  Result<void> register_client(const std::string& redirect_uri) {
    client_file_ = std::exchange(credential_->client_file, Path());
    if (client_file_.empty()) return {};
    if (endpoints_.registration.empty())
      return fail(
          "the issuer offers no registration; create a client there, and set client_id and redirect_uri on the "
          "credential");
    if (auto secure = require_https(endpoints_.registration); !secure) return secure;
    if (const auto writable = try_lock_file(client_file_.string() + ".lock"); !writable)
      return fail("{}", writable.error());
    http::Request request = oauth::registration_request(endpoints_.registration, redirect_uri, scope());
    request.deadline = steady_now() + settings_.defaults.timeout;
    const auto client = oauth::read_registration(io_.await(http::fetch(io_.http, credential_->transport, request)));
    if (!client) return fail("registration at {} gave {}", printable(endpoints_.registration.shown()), client.error());
    registered_ = *client;
    registered_.apply_to(*credential_);
    return {};
  }

  void invite(const Url& address) const {
    const bool opened = !request_.no_browser && open_in_browser(address);
    remark(fmt::format(
        "{}\n\n  {}\n\nIf the browser is on another machine, it ends at a page that does not load. Paste "
        "that page's address here.",
        opened ? "Sign in with the browser that has opened, at:" : "Open this address in a browser, and sign in:",
        address.text));
  }

  Result<Path> redeem(Fields form) {
    const auto grant = io_.await(issuer_.redeem(std::move(form)));
    if (!grant) return fail("the token endpoint refused the code: {}", grant.error().detail);
    if (grant->refresh_token.empty())
      return fail(
          "the issuer gave no refresh token; allow the client that grant, or add offline_access to the credential's "
          "scopes");
    return io_.await(chain_.replace(grant->refresh_token, save_client()));
  }

  Task<Result<void>> save_client() const {
    if (client_file_.empty()) co_return Result<void>();
    co_return co_await oauth::save_client(client_file_, registered_);
  }

  const Settings& settings_;
  std::shared_ptr<CredentialSettings> credential_;
  const LoginRequest& request_;
  oauth::RefreshChain chain_;
  CommandLoop io_;
  oauth::IssuerClient issuer_{io_.http, credential_, settings_.defaults.timeout};
  Redirect redirect_{io_};
  oauth::Endpoints endpoints_;
  /// Both are empty if the configuration names the client.
  Path client_file_;
  oauth::RegisteredClient registered_;
};

}  // namespace

Exit login(const Common& common, const LoginRequest& request) {
  // Under sudo the daemon's environment is missing, and a public client needs none of its secrets.
  auto settings = load_settings(config_file(common));
  if (!settings) {
    auto without_secrets = load_settings(config_file(common), {.needs_secrets = false, .skips_broken_files = true});
    const auto chosen =
        without_secrets ? credential_to_sign_in(*without_secrets, request.credential) : fail("unreadable");
    const std::string section = chosen ? "credentials." + (*chosen)->name : "";
    const auto concerns_it = [&](const Problem& problem) { return !chosen || problem.section.starts_with(section); };
    if (std::any_of(settings.error().begin(), settings.error().end(), concerns_it))
      return report_problems(settings.error());
    settings = std::move(without_secrets);
  }
  const auto credential = credential_to_sign_in(*settings, request.credential);
  if (!credential) return complain(Exit::bad_usage, credential.error());
  const std::string& name = (*credential)->name;
  const auto file = Login(*settings, **credential, request).run();
  if (!file) return complain(Exit::failed, fmt::format("cannot sign {} in: {}", name, file.error()));
  common.json ? say_json({{"credential", name}, {"refresh_token_file", file->string()}})
              : say("The credential {} is signed in. Its refresh token is in {}, where a running daemon finds it.",
                    name, file->string());
  return Exit::healthy;
}

}  // namespace mcpcanary::commands
