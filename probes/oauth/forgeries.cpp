#include "probes/oauth/forgeries.hpp"

#include "base/crypto.hpp"
#include "base/encoding.hpp"
#include "probes/jose/algorithm.hpp"
#include "probes/jose/jwt.hpp"

namespace mcpcanary {
namespace {

/// Made once for each algorithm, because an RSA key takes long enough to delay other probes.
const jose::PrivateKey& throwaway_key(const std::string& algorithm) {
  thread_local std::map<std::string, jose::PrivateKey> keys;
  const std::string type = jose::key_type_for(algorithm);
  if (!keys.contains(type)) keys.emplace(type, jose::PrivateKey::generate(algorithm));
  return keys.at(type);
}

/// Away from the end, where base64 has spare bits that decoders ignore.
Secret with_one_character_changed(std::string text, std::size_t from) {
  if (from < text.size()) {
    char& letter = text[from + (text.size() - from) / 2];
    letter = letter == 'a' ? 'b' : 'a';
  }
  return Secret(text);
}

class JwtForger {
 public:
  explicit JwtForger(const oauth::Token& good) : jwt_(jose::Jwt::parse(good.value)), good_(good.value) {}

  std::optional<Secret> altered_claims() const {
    if (!jwt_) return std::nullopt;
    Json claims = jwt_->claims();
    claims["mcpcanary_audit"] = "altered";
    const std::string_view text = good_.reveal();
    return Secret(
        fmt::format("{}.{}{}", text.substr(0, text.find('.')), base64url(dump(claims)), text.substr(text.rfind('.'))));
  }

  std::optional<Secret> unsigned_token() const {
    return jwt_ ? std::optional(Secret(input_with("none") + ".")) : std::nullopt;
  }

  std::optional<Secret> keyed_with(const KeyRecord* record) const {
    if (!jwt_ || record == nullptr) return std::nullopt;
    const auto key = jose::PublicKey::from_facts(record->key);
    if (!key) return std::nullopt;
    const std::string input = input_with("HS256");
    return Secret(input + "." + base64url(hmac_sha256(key->pem(), input)));
  }

  enum class Naming { known_kid, unknown_kid, embedded };

  std::optional<Secret> self_signed(Naming naming) const {
    if (!jwt_) return std::nullopt;
    const std::string algorithm = jose::key_type_for(jwt_->alg()).empty() ? "ES256" : jwt_->alg();
    const jose::PrivateKey& key = throwaway_key(algorithm);
    Json header = jwt_->header();
    header["alg"] = algorithm;
    if (naming == Naming::unknown_kid) header["kid"] = "mcpcanary-audit";
    if (naming == Naming::embedded) header["jwk"] = key.public_jwk();
    return jose::sign_jwt(header, jwt_->claims(), key).value();
  }

 private:
  std::string input_with(const char* algorithm) const {
    Json header = jwt_->header();
    header["alg"] = algorithm;
    return jose::signing_input(header, jwt_->claims());
  }

  Result<jose::Jwt> jwt_;
  Secret good_;
};

}  // namespace

Forgery no_token_forgery() {
  return {"no_token", "without a token", Secret(), "Require a token on every request to the MCP endpoint."};
}

std::vector<Forgery> forge_from(const oauth::Token& good, const Ledger& ledger) {
  using Naming = JwtForger::Naming;
  const JwtForger forger(good);
  const std::string text(good.value.reveal());
  const std::string verify = "Verify the signature against the issuer's JWKS before reading any claim.";
  return {
      no_token_forgery(),
      {"malformed_token", "with a malformed token", Secret("mcpcanary-audit-not-a-token"),
       "Refuse any token that does not parse and verify."},
      {"altered_signature", "with an altered signature",
       with_one_character_changed(text, good.is_jwt() ? text.rfind('.') + 1 : 0), verify},
      {"altered_claims", "with altered claims", forger.altered_claims(), verify},
      {"alg_none", "with an unsigned token (alg: none)", forger.unsigned_token(),
       "Allow only the issuer's algorithms, and never none."},
      {"hs256_public_key", "with an HS256 token keyed with the public key", forger.keyed_with(ledger.find(good.key)),
       "Allow only the issuer's algorithms, and never use a public key as an HMAC secret."},
      {"foreign_key_known_kid", "signed by a foreign key under a known kid", forger.self_signed(Naming::known_kid),
       verify},
      {"foreign_key_unknown_kid", "signed by a foreign key under an unknown kid",
       forger.self_signed(Naming::unknown_kid), "Refuse a token whose kid is not in the issuer's JWKS."},
      {"embedded_jwk", "signed by a key embedded as jwk", forger.self_signed(Naming::embedded),
       "Take keys only from the issuer's JWKS, never from the token's header."},
  };
}

}  // namespace mcpcanary
