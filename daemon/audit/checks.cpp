#include "daemon/audit/checks.hpp"

#include <set>

#include "base/json.hpp"
#include "base/text.hpp"
#include "config/settings.hpp"
#include "probes/jose/jwt.hpp"
#include "probes/refusal/phrase.hpp"

namespace mcpcanary::auditing {
namespace {

using Flaw = std::optional<std::string>;

/// "`lead` a, b" for the items that `describe` has a word for; empty if it has none.
template <class Items, class Describe>
Flaw offenders(const Items& items, const std::string& lead, Describe describe) {
  std::set<std::string> names;
  for (const auto& item : items) names.insert(describe(item));
  names.erase("");
  return names.empty() ? "" : lead + join_some(names);
}

Flaw confusion_of_reasons(const std::vector<Refusal>& refusals) {
  const auto says_expired = [&](const char* check) -> std::optional<bool> {
    const auto found =
        std::find_if(refusals.begin(), refusals.end(), [&](const Refusal& refusal) { return refusal.check == check; });
    return found == refusals.end() ? std::nullopt : std::optional(found->answer.reason == Reason::token_expired);
  };
  if (says_expired("altered_signature") == true) return "it calls a token with a bad signature expired";
  const auto of_expired = says_expired("expired_token");
  if (!of_expired) return std::nullopt;
  return *of_expired ? "" : "its refusal of an expired token does not say that it has expired";
}

bool looks_secret(const std::string& name, const Json& value) {
  static const Phrases revealing = {"password|passwd|passphrase|secret|apikey|ssn", "api|private|access key",
                                    "refresh|access token", "credit card"};
  const auto clauses = clauses_of(name);
  const std::string text = value.is_string() ? value.get<std::string>() : "";
  const bool named = std::any_of(clauses.begin(), clauses.end(), [](const Words& words) {
    return any_found(revealing, words) && !has(split("at time changed expires id url", " "), words.back());
  });
  const auto prefixes = split("sk_live_ sk- ghp_ xoxb- xoxp- AKIA", " ");
  const bool shaped = text.size() >= 20 && std::any_of(prefixes.begin(), prefixes.end(),
                                                       [&](const auto& prefix) { return text.starts_with(prefix); });
  return !text.empty() && (named || shaped || contains(text, "PRIVATE KEY-----"));
}

Flaw secret_claims(const Json& claims) {
  const Json flat = claims.flatten();
  return offenders(flat.items(), "anyone with the token can read ", [](const auto& claim) {
    const std::string name = claim.key().substr(claim.key().rfind('/') + 1);
    return looks_secret(name, claim.value()) ? printable(name, 60) : "";
  });
}

}  // namespace

Check graded(std::string name, Level level, const Flaw& flaw, std::string if_good, std::string remedy) {
  if (!flaw) return {std::move(name), level, Grade::not_tested, "there was nothing to judge it by", ""};
  if (flaw->empty()) return {std::move(name), level, Grade::pass, std::move(if_good), ""};
  return {std::move(name), level, Grade::fail, *flaw, std::move(remedy)};
}

bool echoes(const http::Response& response, const Secret& token) {
  constexpr std::size_t revealing = 24;
  const std::string_view text = token.reveal();
  if (text.size() < revealing) return false;
  std::string reply = response.body;
  for (const auto& header : response.headers) reply += header.second;
  return contains(reply, text.substr(0, revealing)) || contains(reply, text.substr(text.size() - revealing));
}

Checks review_refusals(const std::vector<Refusal>& refusals) {
  const auto among_refusals = [&](const std::string& lead, auto test) {
    return refusals.empty()
               ? Flaw()
               : offenders(refusals, lead, [&](const Refusal& refusal) { return test(refusal) ? refusal.check : ""; });
  };
  const auto improper = [](const Refusal& refusal) {
    const bool forbidden = refusal.answer.status == 403 && refusal.check == "other_audience";
    return !forbidden && (refusal.answer.status != 401 || refusal.challenge.empty());
  };
  return {graded("challenge", Level::advice, among_refusals("it gave no 401 with WWW-Authenticate for ", improper),
                 "every refusal is a 401 with a challenge",
                 "Answer a bad token with 401 and WWW-Authenticate, never 500: only then do clients renew it."),
          graded("expired_vs_invalid", Level::advice, confusion_of_reasons(refusals),
                 "it tells an expired token from an invalid one",
                 "Say \"token expired\" in error_description for an expired token, and only then."),
          graded("no_token_echo", Level::advice,
                 among_refusals("its reply repeats the token for ", std::mem_fn(&Refusal::echoes_token)),
                 "no refusal repeats the token", "Keep tokens out of error messages, which end up in logs.")};
}

Checks review_token(const oauth::Token& token) {
  const auto jwt = jose::Jwt::parse(token.value);
  Checks checks;
  for (const std::string name : {"exp", "aud", "sub", "kid"}) {
    Flaw flaw;
    if (jwt)
      flaw = member(name == "kid" ? jwt->header() : jwt->claims(), name).empty() ? "the token has no " + name : "";
    checks.push_back(graded("has_" + name, Level::advice, flaw, "the token has " + name,
                            "Have the issuer put " + name + " in access tokens."));
  }
  const std::string lasts = "the token lasts " + in_words(token.lifetime());
  const bool stated = token.expires_at && !token.expiry_assumed;
  checks.push_back(graded("token_lifetime", Level::advice,
                          stated ? Flaw(token.lifetime() > 1h + 5s ? lasts : "") : Flaw(), lasts,
                          "Issue tokens that last an hour at most: a stolen one works until it expires."));
  const std::size_t bytes = token.value.reveal().size();
  const std::string size = "the token has " + count_of(bytes, "byte");
  checks.push_back(graded("token_size", Level::advice, bytes >= 8 * limits::kibibyte ? size : "", size,
                          "Keep tokens under 8 KB, a common limit on headers."));
  checks.push_back(graded("no_secret_claims", Level::advice, jwt ? secret_claims(jwt->claims()) : Flaw(),
                          "no claim looks like a secret",
                          "Take secrets out of the token: a JWT is signed, not encrypted."));
  return checks;
}

Checks review_key_set(const std::optional<jose::KeySet>& keys, const oauth::Token& token) {
  const auto among_keys = [&](const std::string& lead, auto test) {
    return keys ? offenders(keys->keys, lead, [&](const jose::PublicKey& key) { return test(key) ? key.label() : ""; })
                : Flaw();
  };
  const auto weak = [](const jose::PublicKey& key) { return key.type == "RSA" && key.bits < 2048; };
  const auto duplicate = [&](const jose::PublicKey& key) {
    return !key.kid.empty() && std::count_if(keys->keys.begin(), keys->keys.end(),
                                             [&](const auto& other) { return other.kid == key.kid; }) > 1;
  };
  const std::string signed_with = "the token is signed with " + token.alg;
  return {graded("asymmetric_keys", Level::advice,
                 token.is_jwt() ? Flaw(has(asymmetric_algorithms, token.alg) ? "" : signed_with) : Flaw(), signed_with,
                 "Sign with RS256, ES256 or EdDSA: with HMAC, every server that verifies can also forge."),
          graded("rsa_key_size", Level::advice, among_keys("fewer than 2048 bits in key ", weak),
                 "no RSA key has fewer than 2048 bits", "Rotate to a key of at least 2048 bits."),
          graded("unique_kids", Level::advice, among_keys("several keys share the kid ", duplicate),
                 "no two keys share a kid", "Give each key a kid of its own."),
          graded("no_private_keys", Level::required,
                 keys ? Flaw(keys->exposes_private_part ? "the JWKS holds private key material" : "") : Flaw(),
                 "the JWKS holds only public keys",
                 "Anyone can forge tokens. Replace the key at once, and publish only public parts.")};
}

}  // namespace mcpcanary::auditing
