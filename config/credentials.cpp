#include "base/crypto.hpp"
#include "config/parts.hpp"

namespace mcpcanary {
namespace {

void read_client(Section& section, CredentialSettings& credential) {
  section.read("client_id", credential.client_id);
  section.read("client_secret", credential.client_secret);
  section.read("private_key", credential.assertion.private_key);
  section.read("client_assertion", credential.assertion.supplied);
  if (section.given("client_assertion") && (section.given("private_key") || section.given("client_secret")))
    section.reject("client_assertion", "takes the place of client_secret and private_key; give only one of them");
  section.read("key_id", credential.assertion.key_id);
  section.read("assertion_audience", credential.assertion.audience);
  section.read_existing_file("certificate_file", credential.assertion.certificate_file);
  section.read_one_of("assertion_algorithm", credential.assertion.algorithm, asymmetric_algorithms);
  const bool has_assertion = section.given("private_key") || section.given("client_assertion");
  if (!section.read("auth_method", credential.auth_method) && !section.given("client_secret")) {
    if (has_assertion) {
      credential.auth_method = AuthMethod::private_key_jwt;
    } else if (!credential.transport.cert_file.empty()) {
      credential.auth_method = AuthMethod::tls_client_auth;
    } else if (credential.type != CredentialType::client_credentials) {
      credential.auth_method = AuthMethod::none;
    }
  }
  if (credential.auth_method == AuthMethod::private_key_jwt) {
    if (!has_assertion) section.reject("private_key_file", "is required for private_key_jwt");
  } else if (credential.auth_method == AuthMethod::tls_client_auth) {
    if (credential.transport.cert_file.empty()) section.reject("tls", "needs cert_file for tls_client_auth");
  } else if (credential.auth_method != AuthMethod::none) {
    section.require("client_secret");
  }
  credential.mutual_tls = !credential.transport.cert_file.empty() &&
                          (section.given("tls") || credential.auth_method == AuthMethod::tls_client_auth);
}

void read_grant(Section& section, CredentialSettings& credential) {
  // Without one, `mcpcanary login` registers a client.
  if (credential.type != CredentialType::refresh_token || credential.auth_method != AuthMethod::none)
    section.require("client_id");
  section.read("token_url", credential.token_url);
  section.read("revocation_url", credential.revocation_url);
  if (!section.given("issuer") && !section.given("token_url")) section.reject("issuer", "is required, or token_url");
  if (section.read("resource", credential.resource) && credential.resource != "auto" && credential.resource != "none" &&
      !contains(credential.resource, ":")) {
    section.reject("resource", "must be auto, none or an absolute URI");
  }
  Labels parameters;
  section.read("endpoint_params", parameters);
  credential.endpoint_params.assign(parameters.begin(), parameters.end());
  section.read("mint_interval", credential.mint_interval);
  section.read("token_lifetime", credential.token_lifetime, 1s);
  section.read("max_mints_per_day", credential.max_mints_per_day);
  section.read("check_token_endpoint", credential.check_token_endpoint);
}

void read_refresh_token(Section& section, CredentialSettings& credential, const Settings& settings) {
  section.read_secret_to_come("refresh_token", credential.token);
  section.read("authorization_url", credential.authorization_url);
  read_redirect_uri(section, credential.redirect_uri);
  std::error_code no_working_folder;
  const Path file = std::filesystem::absolute(settings.file, no_working_folder).lexically_normal();
  credential.login_command =
      fmt::format("mcpcanary login {} --config {}", shell_quoted(credential.name), shell_quoted(file.string()));
  if (!credential.client_id.empty()) return;
  const std::string owner = credential.name + " " + without_trailing_slash(credential.issuer.text);
  credential.client_file = settings.database.string() + ".client-" + fingerprint(owner).substr(0, 12);
}

void read_token(Section& section, CredentialSettings& credential, const Settings& settings) {
  if (credential.type == CredentialType::client_credentials) return;
  if (credential.type == CredentialType::refresh_token) return read_refresh_token(section, credential, settings);
  std::string key = "token";
  if (credential.type == CredentialType::api_key) {
    key = "key";
    credential.header = "X-API-Key";
    if (section.read("header", credential.header) && !is_http_token(credential.header)) {
      section.reject("header", "is not a valid header name");
    }
  }
  section.require(key);
  section.read(key, credential.token);
}

void read_validation(Section& section, CredentialSettings& credential) {
  section.read("introspection_url", credential.introspection_url);
  if (section.given("introspection_url")) credential.validation = Validation::jwt_and_introspection;
  section.read("validation", credential.validation);
  if (credential.validation != Validation::jwt_only && !section.given("introspection_url") &&
      !section.given("issuer")) {
    section.reject("validation", "introspection needs introspection_url, or an issuer that advertises one");
  }
  if (section.read("algorithms", credential.algorithms)) {
    credential.algorithms = split(join(credential.algorithms, " "), " ,");
    if (credential.algorithms.empty()) section.reject("algorithms", "is empty");
    for (const auto& name : credential.algorithms) section.expect_one_of("algorithms", name, asymmetric_algorithms);
  }
  section.read("leeway", credential.leeway, 0s);
  section.read("audience", credential.audience);
  if (section.read("scopes", credential.scopes)) credential.scopes = split(join(credential.scopes, " "), " ,");
}

void read_key_policy(Section& section, CredentialSettings& credential) {
  section.read("jwks_url", credential.jwks_url);
  section.read("jwks_interval", credential.jwks_interval);
  section.read("grace_period", credential.grace_period);
  section.read("max_key_age", credential.max_key_age);
  section.read("min_prepublish", credential.min_prepublish, 0s);
  section.read("managed", credential.managed);
}

}  // namespace

CredentialSettings read_credential(Section& section, const std::string& name, const Transport& defaults,
                                   const Settings& settings) {
  CredentialSettings credential;
  credential.name = name;
  check_name(section, "", name);
  if (!section.read("type", credential.type) && section.given("type")) {
    section.accept_remaining_keys();
    return credential;
  }
  credential.transport = read_transport(section, defaults);
  section.read("labels", credential.labels);
  section.read("issuer", credential.issuer);
  if (contains(credential.issuer.path, "/.well-known/")) {
    section.reject("issuer", "name the issuer itself, without its /.well-known/ path");
  }
  section.read("secret_expires_at", credential.secret_expires_at);
  read_client(section, credential);
  read_token(section, credential, settings);
  read_validation(section, credential);
  read_key_policy(section, credential);
  if (credential.type == CredentialType::bearer || credential.type == CredentialType::api_key) {
    credential.resource = "none";
  } else {
    read_grant(section, credential);
    // Discovery says where the secret goes, so it needs the same protection.
    if (credential.token_url.empty()) require_private(section, "issuer", credential.issuer, credential.transport);
  }
  require_private(section, "token_url", credential.token_url, credential.transport);
  require_private(section, "introspection_url", credential.introspection_url, credential.transport);
  require_private(section, "revocation_url", credential.revocation_url, credential.transport);
  return credential;
}

}  // namespace mcpcanary
