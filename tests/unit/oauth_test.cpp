#include "probes/oauth/claims.hpp"
#include "probes/oauth/forgeries.hpp"
#include "probes/oauth/messages.hpp"
#include "probes/oauth/mint_policy.hpp"
#include "probes/oauth/token_file.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary::oauth {
namespace {

TEST(Keys, HaveTheThumbprintOfRfc8037) {
  const auto key = jose::PublicKey::from_jwk(
      {{"kty", "OKP"}, {"crv", "Ed25519"}, {"x", "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}});
  EXPECT_EQ(key.value().thumbprint, "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k");
}

TEST(Keys, NeverKeepPrivateMembers) {
  Json jwk = key_named("a").public_jwk();
  jwk["d"] = "private-part";
  const auto set =
      jose::parse_key_set(dump({{"keys", {jwk, {{"kty", "oct"}, {"k", "private-part"}}, {{"kty", "future"}}}}}))
          .value();
  EXPECT_TRUE(set.exposes_private_part);
  EXPECT_THAT(set.keys.at(0).jwk, Not(HasSubstr("private-part")));
  EXPECT_THAT(set.other_public_keys, ElementsAre(R"({"kty":"future"})"));
}

TEST(Signatures, OfNoForgeryVerify) {
  Ledger ledger;
  ledger.observe({key_set({"a"})}, noon);
  Token good = token_signed_by("a", noon);
  EXPECT_EQ(find_signer(good, ledger, {"RS256"}), "");
  good.key = find_signer(good, ledger, asymmetric_algorithms);
  ASSERT_EQ(good.key, ledger.records().at(0).key.id);
  for (const Forgery& forgery : forge_from(good, ledger)) {
    const Token forged = static_token(forgery.token.value(), noon);
    EXPECT_EQ(find_signer(forged, ledger, {"EdDSA", "none", "HS256"}), "") << forgery.check;
  }
}

TEST(Claims, AreEachChecked) {
  CredentialSettings credential;
  credential.issuer = Url::parse("https://auth.example/").value();
  credential.scopes = {"read"};
  credential.leeway = 30s;
  const auto now = unix_seconds(noon);
  const auto problems_with = [&](const Json& change) {
    Json claims = {{"iss", "https://auth.example"},
                   {"aud", {"other", "https://mcp.example"}},
                   {"sub", "me"},
                   {"exp", now - 29},
                   {"nbf", now + 29},
                   {"scope", "write read"}};
    claims.merge_patch(change);
    return claim_problems(claims, credential, "https://mcp.example", noon);
  };
  EXPECT_THAT(problems_with(Json::object()), IsEmpty());
  const std::map<std::string, Json> changes = {{"iss", {{"iss", "https://evil.example"}}},
                                               {"aud", {{"aud", "other"}}},
                                               {"no sub", {{"sub", nullptr}}},
                                               {"expired", {{"exp", now - 31}}},
                                               {"not valid before", {{"nbf", now + 31}}},
                                               {"scope read", {{"scope", "reader"}}}};
  for (const auto& [words, change] : changes) {
    EXPECT_THAT(problems_with(change), ElementsAre(testing::Field(&ClaimProblem::text, HasSubstr(words))));
  }
}

TEST(Tokens, AreNearExpiryInTheirLastTenthAtMostTheirLastMinute) {
  EXPECT_FALSE(token_signed_by("a", noon, 100s).near_expiry(noon + 89s));
  EXPECT_TRUE(token_signed_by("a", noon, 100s).near_expiry(noon + 90s));
  EXPECT_FALSE(token_signed_by("a", noon, 1h).near_expiry(noon + 1h - 61s));
  EXPECT_TRUE(token_signed_by("a", noon, 1h).near_expiry(noon + 1h - 60s));
}

TEST(Tokens, AreRenewedAtHalfTheirLifeOrAsConfiguredButBeforeTheyAreNearExpiry) {
  const Token token = token_signed_by("a", noon, 1h);
  EXPECT_EQ(renewal_time(token, std::nullopt), noon + 30min);
  EXPECT_EQ(renewal_time(token, 5min), noon + 5min);
  EXPECT_FALSE(token.near_expiry(renewal_time(token, 12h)));
}

TEST(Tokens, OfEachOtherKeyAreHeldAsWitnessesUntilTheyExpire) {
  HeldTokens held;
  for (const auto& [kid, minute] : {std::pair("a", 0min), {"a", 10min}, {"b", 20min}, {"c", 30min}, {"c", 40min}}) {
    held.accept(std::make_shared<Token>(token_signed_by(kid, noon + minute)), noon + minute);
  }
  ASSERT_EQ(held.witnesses(noon + 69min).size(), 2);
  EXPECT_EQ(held.witnesses(noon + 69min)[0]->expires_at, noon + 70min);
  EXPECT_EQ(held.witnesses(noon + 70min).at(0)->kid, "b");
}

TEST(Tokens, OpenFromAFileOfTheFirstFormat) {
  const SavedTokens saved =
      parse_tokens(read_file(SOURCE_FOLDER "/tests/fixtures/format-1.tokens", limits::mebibyte).value()).value();
  ASSERT_EQ(saved.size(), 1);
  std::vector<Token> tokens;
  for (const SavedToken& token : saved.begin()->second.tokens) tokens.push_back(from_saved(token));
  EXPECT_THAT(tokens, ElementsAre(testing::Field(&Token::kid, "old"), testing::Field(&Token::kid, "new")));
  EXPECT_EQ(tokens[0].lifetime(), 1h);
  std::string text;
  serialize_tokens(saved, [&](std::string_view piece) { text += piece; });
  EXPECT_EQ(parse_tokens(text).value().begin()->second.tokens.at(1).value, tokens[1].value);
}

TEST(MintBudget, KeepsAReserveForRenewalsAndRefillsAfterADay) {
  MintBudget budget;
  budget.add(95, noon);
  EXPECT_FALSE(budget.allows(false, 100, 48, noon));
  EXPECT_TRUE(budget.allows(true, 100, 48, noon));
  budget.add(5, noon + 1h);
  EXPECT_FALSE(budget.allows(true, 100, 48, noon + 23h));
  EXPECT_EQ(budget.used(noon + 24h), 5);
}

TEST(NextMint, IsTheRenewalOrAnEarlierRequestButNeverWithinABackoff) {
  const Token token = token_signed_by("a", noon, 1h);
  const Moment now{noon + 10min, Instant(one_day)};
  const auto wait = [&](const TokenFacts* current, const MintState& state, Duration backoff = 0s) {
    const auto due = next_mint_time(current, state, std::nullopt, now.steady + backoff, now);
    return due ? std::optional(std::chrono::round<Duration>(*due - now.steady)) : std::nullopt;
  };
  EXPECT_EQ(wait(nullptr, {}), std::nullopt);
  EXPECT_EQ(wait(nullptr, {.tries = 1}), 0s);
  EXPECT_EQ(wait(&token, {}), 20min);
  EXPECT_EQ(wait(&token, {.wanted_at = now.steady + 1s}), 1s);
  EXPECT_EQ(wait(&token, {.wanted_at = now.steady}, 40s), 40s);
  EXPECT_EQ(wait(&token, {.wanted_at = now.steady, .not_before = now.steady + 5s}), 5s);
  EXPECT_EQ(wait(&token, {.refused = {3, now.steady + 25min}}), 25min);
}

TEST(TokenReplies, AreSortedByWhoseFaultTheyAre) {
  using Kind = Failure::Kind;
  const std::vector<std::tuple<int, std::string, Kind>> replies = {
      {401, R"({"error":"invalid_client"})", Kind::client_rejected},
      {200, R"({"error":"invalid_client"})", Kind::client_rejected},
      {400, R"({"error":"invalid_target"})", Kind::request_rejected},
      {400, R"({"error":"temporarily_unavailable"})", Kind::unavailable},
      {429, "", Kind::unavailable},
      {200, "<html>", Kind::unavailable},
      {200, dump({{"access_token", std::string(70'000, 'x')}}), Kind::unavailable}};
  for (const auto& [status, body, kind] : replies) {
    EXPECT_EQ(read_grant_reply({.status = status, .body = body}, {}, noon, 1h).error().kind, kind)
        << body.substr(0, 50);
  }
}

}  // namespace
}  // namespace mcpcanary::oauth
