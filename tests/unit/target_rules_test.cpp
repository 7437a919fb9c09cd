#include "diagnosis/rules/target_rules.hpp"

#include "diagnosis/rules/refusal_budget.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

const Answer accepts{.status = 200};
const Answer crashes{.failure = Cause::http_error, .status = 500};
Answer refuses(Reason reason = Reason::unspecified) {
  return {.failure = Cause::auth_rejected, .status = 401, .reason = reason};
}

/// A token of a published key that the target has accepted before, unless a row says otherwise.
struct Tried {
  std::string key;
  std::vector<Answer> answers;
  KeyStatus key_status = KeyStatus::published;
  bool familiar = true;
  std::string alg = "RS256";
  Duration left = 30min;

  operator Trial() const {
    const TokenFacts token{
        .issued_at = noon + left - 1h, .expires_at = noon + left, .alg = alg, .kid = key, .key = key};
    return {.token = token,
            .answers = answers,
            .key_status = key_status,
            .token_accepted_before = familiar,
            .key_accepted_before = familiar};
  }
};

struct Row {
  std::string situation;
  std::optional<Cause> cause;
  TargetState state;
  Evidence evidence;
  std::vector<Cause> also_possible = {};
};

std::vector<Row> rule_table() {
  using enum Cause;
  using enum TargetState;
  const auto twice = [](const Answer& answer) { return std::vector{answer, answer}; };
  const auto refused = twice(refuses());
  const Tried works{"new", {accepts}};
  Answer from_the_future = refuses();
  from_the_future.server_time = noon + 2h;
  Trial short_lived = Tried{.key = "old", .answers = twice(refuses(Reason::token_expired)), .left = 55s};
  short_lived.token->issued_at = noon + 55s - 5min;
  return {
      {"all is well", {}, up, {.current = works, .witnesses = {Tried{"old", {accepts}}}}},
      {"one brief refusal", {}, up, {.current = Tried{"new", {refuses(), accepts}}}},
      {"a witness near its expiry is refused",
       {},
       up,
       {.current = works, .witnesses = {Tried{.key = "old", .answers = refused, .left = 30s}}}},
      {"a compromised witness is refused",
       {},
       up,
       {.current = works, .witnesses = {Tried{"old", refused, KeyStatus::compromised}}}},
      {"no token could be minted", {}, unknown, {.current = {.answers = {refuses()}}}},
      {"the JWKS is down",
       jwks_unavailable,
       down,
       {.current = Tried{"new", twice(crashes)}, .anonymous = refuses(), .jwks_failing = true}},
      {"it is down, but the server also fails without a token",
       http_error,
       down,
       {.current = Tried{"new", twice(crashes)}, .anonymous = crashes, .jwks_failing = true}},
      {"one try of two gets a 500", http_error, degraded, {.current = Tried{"new", {crashes, accepts}}}},
      {"the server says that the token is missing",
       auth_rejected,
       down,
       {.current = Tried{"new", twice(refuses(Reason::missing_token))}}},
      {"it has accepted another key, and never this one",
       stale_jwks_cache,
       down,
       {.current = Tried{"new", refused, KeyStatus::published, false}, .accepted_some_key = true},
       {verifier_failure}},
      {"an old key is refused while the JWKS comes from a cache",
       rotation_without_grace,
       degraded,
       {.current = works, .witnesses = {Tried{"old", refused}}, .jwks_age = 30min}},
      {"a gateway refuses a five-minute witness in its last minute",
       {},
       up,
       {.current = works, .witnesses = {short_lived}}},
      {"the key comes and goes", jwks_inconsistent, down, {.current = Tried{"new", refused, KeyStatus::inconsistent}}},
      {"a removed key's witness gets a 401",
       rotation_without_grace,
       degraded,
       {.current = works, .witnesses = {Tried{"old", {refuses()}, KeyStatus::removed_early}}}},
      {"it gets a 500",
       rotation_without_grace,
       degraded,
       {.current = works, .witnesses = {Tried{"old", twice(crashes), KeyStatus::removed_early}}}},
      {"every token gets a 500",
       http_error,
       down,
       {.current = Tried{"new", twice(crashes)},
        .witnesses = {Tried{"old", twice(crashes), KeyStatus::removed_early}}}},
      {"the key is in no JWKS",
       key_not_published,
       down,
       {.current = Tried{"new", refused, KeyStatus::unpublished, false}}},
      {"a static token is past its exp",
       probe_token_expired,
       unknown,
       {.static_token = true, .current = Tried{.key = "new", .answers = refused, .left = -1min}}},
      {"a third brief refusal",
       intermittent_rejection,
       degraded,
       {.current = Tried{"new", {refuses(), accepts}}, .recent = {.brief_refusals = 2}}},
      {"a live token is called expired",
       clock_skew,
       down,
       {.current = Tried{"new", twice(refuses(Reason::token_expired))}}},
      {"its Date is past exp", clock_skew, down, {.current = Tried{"new", twice(from_the_future)}}},
      {"it blames the claims",
       claims_mismatch,
       down,
       {.current = Tried{"new", twice(refuses(Reason::invalid_claims))}}},
      {"it blames the scope",
       insufficient_scope,
       down,
       {.current = Tried{"new", twice(refuses(Reason::insufficient_scope))}}},
      {"it drops one of two algorithms",
       algorithm_rejected,
       degraded,
       {.current = works, .witnesses = {Tried{.key = "old", .answers = refused, .alg = "ES256"}}}},
      {"only the new key is refused",
       stale_jwks_cache,
       degraded,
       {.current = Tried{"new", refused, KeyStatus::published, false}, .witnesses = {Tried{"old", {accepts}}}}},
      {"and its algorithm is new too",
       stale_jwks_cache,
       degraded,
       {.current = Tried{"new", refused, KeyStatus::published, false, "ES256"}, .witnesses = {Tried{"old", {accepts}}}},
       {algorithm_rejected}},
      {"a fresh token of the same key works",
       token_revoked,
       degraded,
       {.current = Tried{"new", refused}, .fresh = works}},
      {"a fresh token is refused too",
       verifier_failure,
       down,
       {.current = Tried{"new", refused}, .fresh = Tried{"new", refused}},
       {claims_mismatch}},
      {"nothing has ever worked",
       auth_rejected,
       down,
       {.current = Tried{"new", twice(refuses(Reason::invalid_token)), KeyStatus::published, false}}},
      {"there is no JWKS to consult",
       auth_rejected,
       down,
       {.static_token = true, .current = Tried{"new", twice(refuses(Reason::invalid_token)), KeyStatus::unknown}},
       {rotation_without_grace, token_revoked}},
  };
}

TEST(TargetRules, NameTheFirstCauseThatExplainsTheEvidence) {
  for (Row& row : rule_table()) {
    SCOPED_TRACE(row.situation);
    row.evidence.now = noon;
    row.evidence.credential = "prod";
    const Verdict verdict = diagnose(row.evidence);
    const auto& diagnosis = verdict.diagnosis();
    EXPECT_EQ(diagnosis ? name_of(diagnosis->cause) : "", row.cause ? name_of(*row.cause) : "");
    EXPECT_EQ(name_of(verdict.state), name_of(row.state));
    EXPECT_EQ(diagnosis ? diagnosis->also_possible : std::vector<Cause>(), row.also_possible);
  }
}

TEST(SlowClock, IsNotBlamedWhileTheServerMayStillBeFetchingTheKey) {
  const auto blames_the_clock = [](bool key_published_late, bool missing_key) {
    Answer refusal = refuses();
    refusal.blames.missing_key = missing_key;
    Evidence evidence{.current = Tried{"new", {refusal, refusal, accepts}}};
    evidence.current.just_minted = true;
    evidence.recent.refused_new_token = true;
    evidence.key_published_late = key_published_late;
    evidence.now = noon;
    const auto diagnosis = diagnose(evidence).diagnosis();
    return diagnosis && diagnosis->cause == Cause::clock_skew;
  };
  EXPECT_TRUE(blames_the_clock(false, false));
  EXPECT_FALSE(blames_the_clock(true, false));
  EXPECT_FALSE(blames_the_clock(false, true));
}

TEST(RefusalBudget, PresentsARefusedWitnessRarelyAndAtOnceWhenItsKeyReturns) {
  RefusalBudget budget;
  Evidence evidence{.current = Tried{"new", {accepts}}};
  std::vector<int> presented;
  for (int minute = 0; minute < 30; ++minute) {
    const Moment now{noon + 1min * minute, Instant(1min * minute)};
    Trial witness = Tried{"old", {refuses()}, minute < 24 ? KeyStatus::removed_early : KeyStatus::published};
    witness.token->id = "witness";
    if (minute == 24) evidence.keys_changed_at = now.wall - 1s;
    witness.remembered = budget.standing_refusal(witness, evidence, 1min, now) != nullptr;
    witness.refused_last_time = budget.is_repeat(witness);
    if (!witness.remembered) {
      presented.push_back(minute);
      budget.spend(1min, now.steady);
    }
    evidence.witnesses = {witness};
    budget.remember(evidence, now);
  }
  EXPECT_THAT(presented, ElementsAre(0, 5, 11, 16, 22, 24, 25, 27));
}

}  // namespace
}  // namespace mcpcanary
