#include "tests/sim/models/issuer.hpp"

#include "base/crypto.hpp"
#include "base/text.hpp"
#include "probes/jose/jwt.hpp"

namespace mcpcanary::sim {
namespace {

struct KeyPair {
  jose::PrivateKey key;
  Json jwk;
};

/// An Ed25519 key that follows from its name, so that every run signs the same bytes.
const KeyPair& key_pair(const std::string& name) {
  thread_local std::map<std::string, KeyPair> pairs;
  if (!pairs.contains(name)) {
    const std::string pkcs8_prefix = decode_base64("MC4CAQAwBQYDK2VwBCIEIA==").value();
    const std::string label = "PRIVATE KEY-----\n";
    const std::string pem = "-----BEGIN " + label + base64(pkcs8_prefix + sha256(name)) + "\n-----END " + label;
    const auto key = jose::PrivateKey::from_pem(Secret(pem)).value();
    pairs.emplace(name, KeyPair{key, key.public_jwk()});
  }
  return pairs.at(name);
}

http::Response oauth_error(int status, const char* code) { return reply(status, dump({{"error", code}})); }

/// Empty unless the request has a client's id with its secret.
std::string authenticated_client(const http::Request& request) {
  if (request.secret_headers.empty()) return "";
  const std::string basic(request.secret_headers.front().second.reveal());
  const auto pair = split(decode_base64(basic.substr(basic.find(' ') + 1)).value_or(""), ":");
  return pair.size() == 2 && pair[1] == Issuer::secret_of(pair[0]) ? pair[0] : "";
}

}  // namespace

void Issuer::set(Options& options) {
  Host::set(options);
  options("lifetime", lifetime_);
  options("cache", cache_);
  options("metadata_status", metadata_status_);
  options("jwks_status", jwks_status_);
  options("token_status", token_status_);
  options("replica_lacks", replica_lacks_);
  options("disabled_clients", disabled_clients_);
}

void Issuer::publish(const Key& key) {
  if (!has(published_, key)) published_.push_back(key);
  ever_published_.insert(key);
}

void Issuer::remove(const std::string& kid, const std::string& material) {
  if (std::erase(published_, Key{kid, material}) == 0) throw BadLine("key " + kid + " is not published");
}

void Issuer::revoke(const std::string& client) {
  for (auto& [token, claims] : tokens_) claims.revoked |= claims.client == client;
}

std::optional<Keys> Issuer::fetch_keys(const std::string& who) {
  if (outage() || jwks_status_ != 200) return std::nullopt;
  if (wall_now() < cached_until_) return cached_;
  cached_ = published_;
  cached_until_ = wall_now() + cache_;
  if (++fetches_[who] % 2 == 0) std::erase_if(cached_, [&](const Key& key) { return key.kid == replica_lacks_; });
  return cached_;
}

std::optional<Claims> Issuer::sign_in(const std::string& audience) const {
  if (outage() || token_status_ != 200) return std::nullopt;
  return Claims{"user", signer_, audience, "read", wall_now(), wall_now() + lifetime_};
}

std::string Issuer::issue(const std::string& client, const std::string& audience, const std::string& scope, bool opaque,
                          Duration lifetime) {
  const Time now = std::chrono::floor<std::chrono::seconds>(wall_now());
  Claims claims{client, std::nullopt, audience, scope, now, now + (lifetime == 0s ? lifetime_ : lifetime)};
  std::string token = fingerprint(fmt::format("{} token {}", name(), tokens_.size()));
  if (!opaque) {
    claims.signer = signer_;
    Json body = {{"iss", origin()},          {"sub", client},
                 {"scope", scope},           {"jti", token},
                 {"iat", unix_seconds(now)}, {"exp", unix_seconds(claims.expires_at)}};
    if (!audience.empty()) body["aud"] = audience;
    const Json header = {{"alg", "EdDSA"}, {"kid", signer_.kid}};
    token = jose::sign_jwt(header, body, key_pair(name() + signer_.material).key).value().reveal();
  }
  tokens_[token] = claims;
  return token;
}

std::string Issuer::new_refresh_token(const std::string& client) {
  std::string token = fmt::format("refresh-{}-{}", client, refresh_tokens_.size());
  refresh_tokens_[token] = {client};
  return token;
}

const Claims* Issuer::decode(const std::string& token) const {
  const auto found = tokens_.find(token);
  return found == tokens_.end() ? nullptr : &found->second;
}

Cause Issuer::fault() const {
  if (outage() || (jwks_status_ != 200 && token_status_ != 200)) return Cause::issuer_unavailable;
  return jwks_status_ != 200 ? Cause::jwks_unavailable : Cause::token_endpoint_unavailable;
}

Cause Issuer::why_missing(const Key& key) const {
  if (!ever_published_.contains(key)) return Cause::key_not_published;
  const auto shares_kid = [&](const Key& other) { return other.kid == key.kid && other != key; };
  if (std::any_of(ever_published_.begin(), ever_published_.end(), shares_kid)) return Cause::key_id_reused;
  if (!has(published_, key)) return Cause::rotation_without_grace;
  return key.kid == replica_lacks_ ? Cause::jwks_inconsistent : Cause::stale_jwks_cache;
}

http::Response Issuer::answer(const http::Request& request, Connection& /*connection*/) {
  const std::string& path = request.url.path;
  if (path == "/token") return answer_token_request(request);
  if (path == "/.well-known/openid-configuration" && metadata_status_ == 200) {
    return reply(
        200, dump({{"issuer", origin()}, {"token_endpoint", origin() + "/token"}, {"jwks_uri", origin() + "/jwks"}}));
  }
  if (path != "/jwks") return reply(metadata_status_ == 200 ? 404 : metadata_status_);
  const auto keys = fetch_keys("monitor");
  if (!keys) return reply(jwks_status_);

  std::string etag;
  for (const Key& key : *keys) etag += key.kid + "/" + key.material + ",";
  if (!etag.empty() && field_value(request.headers, "If-None-Match") == etag) return reply(304);
  Json listed = Json::array();
  for (const Key& key : *keys) {
    listed.push_back(key_pair(name() + key.material).jwk);
    listed.back()["kid"] = key.kid;
  }
  return reply(200, dump({{"keys", listed}}), {{"etag", etag}});
}

http::Response Issuer::answer_token_request(const http::Request& request) {
  if (token_status_ != 200) return reply(token_status_);
  const std::string client = authenticated_client(request);
  if (client.empty() || has(disabled_clients_, client)) return oauth_error(401, "invalid_client");
  const Fields form = form_decode(request.body);
  auto grant = field_value(form, "grant_type") == "refresh_token"
                   ? grant_refresh(client, field_value(form, "refresh_token"))
                   : std::optional(Json::object());
  if (!grant) return oauth_error(400, "invalid_grant");
  (*grant)["access_token"] = issue(client, field_value(form, "resource"), field_value(form, "scope"), false);
  (*grant)["expires_in"] = lifetime_ / 1s;
  mints[client].push_back(wall_now());
  return reply(200, dump(*grant));
}

std::optional<Json> Issuer::grant_refresh(const std::string& client, const std::string& presented) {
  const auto found = refresh_tokens_.find(presented);
  if (found == refresh_tokens_.end() || found->second.client != client) return std::nullopt;
  if (std::exchange(found->second.used, true)) {
    ++refresh_tokens_replayed;
    return std::nullopt;
  }
  return std::optional<Json>(std::in_place, Json::object({{"refresh_token", new_refresh_token(client)}}));
}

}  // namespace mcpcanary::sim
