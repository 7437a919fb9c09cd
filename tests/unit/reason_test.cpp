#include "probes/refusal/reason.hpp"

#include "probes/http/challenge.hpp"
#include "probes/http/freshness.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

std::string reason_for(int status, const std::string& challenge, const std::string& body) {
  const auto reason = classify_reply(status, challenge, body).reason;
  return reason ? name_of(*reason) : "null";
}

/// Model-written and model-labelled, after the ways in which verifiers word their errors.
const std::map<std::string, std::vector<std::string>> wordings = {
    {"token_expired",
     {"The bearer token expired 5 minutes ago",
      "ExpiredSignatureError: Signature has expired",
      "ERR_TOKEN_EXPIRED",
      "tokenExpired",
      "Lifetime validation failed. The token is expired. ValidTo: 12:00",
      "token has invalid claims: token is expired",
      "The access token is no longer valid: it has expired",
      "Access token expired, please refresh or sign in again",
      "The exp claim lies in the past",
      "Your session has timed out",
      "Expired JWT",
      "JWT rejected because it's too old",
      "Invalid token: exp claim check failed",
      "The token's expiration time has passed",
      "Current time is after the token expiration",
      "Token is expired. Check the audience and issuer if this persists",
      "The JWT is no longer valid - the evaluation time is on or after the Expiration Time (exp) claim value",
      "Token expiration exceeded",
      "Token lifetime has elapsed",
      "Token expiration check failed",
      "The provided token has expired or been rotated out; it expired at 12:00"}},
    {"token_not_yet_valid",
     {"The token isn't valid yet", "token iat validation failed", "token used before issued",
      "nbf claim is in the future", "ImmatureSignature", "Token cannot be used prior to 12:00",
      "JWT issued at a future time", "TOKEN_NOT_ACTIVE_YET", "Lifetime validation failed. The token is not yet valid",
      "Token used too early", "The token will be active at noon", "JWT must not be accepted before 12:00"}},
    {"invalid_token",
     {"Token is invalid or expired",
      "Missing, expired or revoked credentials",
      "The token may have expired",
      "Bad credentials",
      "signature mismatch",
      "No key with kid abc in the key set",
      "Unable to find a signing key that matches abc",
      "Couldn't parse the JWT",
      "Unknown API key",
      "Invalid/expired token",
      "Wrong number of segments",
      "Token verification failed",
      "The algorithm is not allowed",
      "expired or malformed token",
      "Signature validation failed. Unable to match key",
      "Key ID not found in JWKS",
      "Public key not found for this issuer",
      "Invalid or missing API key",
      "The access token is expired, revoked, malformed, or invalid for other reasons",
      "Signed JWT rejected: Another algorithm expected, or no matching key(s) found",
      "Token is not a JWT",
      "Missing or invalid Authorization header",
      "Authorization header format must be Bearer",
      "crypto/rsa: verification error",
      "Could not validate credentials",
      "Failed to get the signing key for kid abc from the JWKS"}},
    {"invalid_claims",
     {"Audience doesn't match", "Client ID not allowed: a. Expected: b", "The token was not issued for this resource",
      "InvalidIssuerError", "unexpected iss value", "Required claim sub is absent",
      "token has invalid claims: token has invalid audience", "Untrusted issuer https://a.example",
      "Token is missing the exp claim", "The aud claim is not valid", "Jwt issuer is not configured",
      "The token was issued by a different provider"}},
    {"missing_token",
     {"No bearer token was supplied", "Authorization header is required", "MISSING_CREDENTIALS", "API key not provided",
      "The request lacks an access token", "Missing or empty token", "JWT not found", "You must supply an API key",
      "Authentication credentials were not included", "No authorization token was found",
      "Request had no Authorization header"}},
    {"insufficient_scope",
     {"Token lacks the scope files:write", "Required scopes: admin", "You have insufficient permissions",
      "InsufficientScopeError", "Missing required role", "Invalid scope claim: tools:read is needed"}},
    {"token_revoked",
     {"This token was revoked by an administrator", "Token is on the denylist", "token_inactive",
      "Introspection says the token is not active", "The session was invalidated", "Token has been blacklisted",
      "This API key is disabled"}},
    {"verifier_unavailable",
     {"Couldn't download the JWKS", "JWKS request timed out", "connect ECONNREFUSED 10.0.0.5:443",
      "Unable to obtain the OpenID configuration", "Token introspection endpoint returned 503",
      "The identity provider is unreachable", "Error fetching signing keys", "Remote key set fetch failed",
      "Cannot verify the signature: get keys failed"}},
    {"unspecified", {"Unauthorized", "Forbidden", "Access denied", "Authentication failed", "Nope"}}};

TEST(Reasons, AreReadFromWordingWhereverItStands) {
  for (const auto& [reason, texts] : wordings) {
    for (const std::string& text : texts) {
      EXPECT_EQ(reason_for(401, "", text), reason) << text;
      EXPECT_EQ(reason_for(401, "Bearer", dump({{"errors", {{{"status", 401}, {"detail", text}}}}})), reason) << text;
      EXPECT_EQ(reason_for(403, "", "<html><style>.invalid{}</style><body><p>" + text + "</p></body></html>"), reason)
          << text;
      const std::string challenge = R"(Bearer error="invalid_token", error_description=")" + text + "\"";
      EXPECT_EQ(reason_for(401, challenge, ""), reason == "unspecified" ? "invalid_token" : reason) << text;
    }
  }
}

TEST(Reasons, ComeFromOtherStatusesOnlyWhenTheReplySpeaksOfTheToken) {
  EXPECT_EQ(reason_for(500, "", R"({"error":"jwt expired"})"), "token_expired");
  EXPECT_EQ(reason_for(200, "", R"({"jsonrpc":"2.0","error":{"code":-32001,"message":"Invalid bearer token"}})"),
            "invalid_token");
  for (const char* body : {"", "Service Unavailable", "Unexpected token < in JSON", "Session expired", "Invalid params",
                           "database credentials expired"}) {
    EXPECT_EQ(reason_for(500, "", body), "null") << body;
  }
}

TEST(Reasons, IgnoreWhatAChallengeOnlyAdvertises) {
  EXPECT_EQ(
      reason_for(401, R"(Bearer realm="expired", scope="read", resource_metadata="https://a.example/invalid")", ""),
      "unspecified");
  EXPECT_EQ(reason_for(401, "", R"({"message":"Unauthorized","docs":"https://a.example/errors/token-expired"})"),
            "unspecified");
}

TEST(Reasons, TellAMissingKeyFromAnAlgorithmAndAnAge) {
  const auto blames = [](const char* text) { return classify_reply(401, "", text).blames; };
  for (const char* text : {"Jwks doesn't have key to match kid or alg from Jwt", "Signing key not found",
                           "Unable to find a signing key"}) {
    EXPECT_TRUE(blames(text).missing_key && !blames(text).algorithm) << text;
  }
  EXPECT_FALSE(blames("API key not found").missing_key);
  EXPECT_TRUE(blames("Algorithm not allowed").algorithm);
  EXPECT_TRUE(blames("maxAge exceeded").age);
}

TEST(Freshness, IsReadFromAgeAndCacheControl) {
  const std::vector<std::tuple<Fields, Duration, Duration>> rows = {
      {{{"age", "1800"}, {"cache-control", "public, Max-Age=60"}, {"cache-control", "s-maxage=\"3600\""}}, 30min, 1h},
      {{{"cache-control", "max-age=15, stale-while-revalidate=15, no-cache=\"set-cookie\""}}, 0s, 30s},
      {{{"age", "-5"}, {"cache-control", "no-store, max-age=600"}}, 0s, 0s},
      {{{"age", "99999999999999999999999"}, {"cache-control", "max-age=soon"}}, http::longest_cache_life, 0s}};
  for (const auto& [headers, age, life] : rows) {
    const http::Freshness freshness = http::freshness_of({.headers = headers});
    EXPECT_EQ(std::pair(freshness.age, freshness.life), std::pair(age, life)) << headers.back().second;
  }
}

TEST(Challenges, AreReadLeniently) {
  for (const char* header : {R"(Bearer error="invalid_token", error_description="a, b")",
                             R"(Basic realm="x", bearer ERROR=invalid_token,error_description="a, b")",
                             R"(Negotiate YQ==, Bearer error = "invalid_token" error_description="a, b)",
                             R"(Bearer error_description="a, b", error="invalid_token"")"}) {
    const auto challenge = http::bearer_challenge(header);
    EXPECT_EQ(challenge.parameter("error"), "invalid_token") << header;
    EXPECT_EQ(challenge.parameter("error_description"), "a, b") << header;
  }
  EXPECT_EQ(http::bearer_challenge(R"(Bearer error_description="the "exp" claim", a=b)").parameter("error_description"),
            R"(the "exp" claim)");
}

}  // namespace
}  // namespace mcpcanary
