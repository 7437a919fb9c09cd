// Issuer histories on a simulated clock, through the ledger, the issuer's rules and the guard.
#include "daemon/guard/key_report.hpp"
#include "probes/diagnosis/shared_rules.hpp"
#include "probes/oauth/mint_policy.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

/// An issuer, and a daemon that polls it and mints from it.
class Simulation {
 public:
  static constexpr Duration poll_interval = 10s;

  Simulation(Duration lifetime, std::optional<Duration> grace) : lifetime_(lifetime) {
    stored.ledger.set_grace(grace);
    if (!grace) stored.status.credentials_without_grace = {"prod"};
    poll();
  }

  void run_for(Duration span) {
    for (const Time end = now + span; now < end;) {
      now += poll_interval;
      poll();
    }
  }

  void mint() {
    const auto token = std::make_shared<oauth::Token>(token_signed_by(signing, now, lifetime_));
    stored.ledger.attribute(*token, asymmetric_algorithms);
    stored.ledger.record_signing(*token);
    stored.ledger.retire_unused({token->key}, now);
    held.accept(token, now);
    stored.status.signer_known_at = now;
  }

  std::optional<Obstacle> obstacle(GateRule rule, const std::string& kid) const {
    return ask_gate(rule, {{"issuer", stored}}, kid, now).obstacle;
  }
  const KeyRecord& record(const std::string& kid) const { return *stored.ledger.find(key_set({kid}).keys[0].id()); }

  Time now = noon;
  std::vector<std::string> published = {"k0"};
  std::string signing = "k0";
  StoredIssuer stored;
  oauth::HeldTokens held;
  /// "cause kid" for every finding so far.
  std::set<std::string> alerts;

 private:
  void poll() {
    if (std::exchange(served_kids_, published) != published) served_ = key_set(published);
    const std::vector fetches(stored.ledger.needs_confirmation(served_) ? 3 : 1, served_);
    const bool changed = !stored.ledger.observe(fetches, now).empty();
    stored.status.polled_at = now;
    if (changed || !held.current() || now >= oauth::renewal_time(*held.current(), std::nullopt)) mint();
    const VictimsBySubject victims;
    for (const Finding& finding : review_issuer({"issuer", stored.ledger, victims, now}).findings)
      alerts.insert(name_of(finding.cause) + " " + finding.kid);
  }

  Duration lifetime_;
  std::vector<std::string> served_kids_;
  jose::KeySet served_;
};

Duration any_span(int least_seconds, int most_seconds) {
  return *rc::gen::resize(100, rc::gen::inRange(least_seconds, most_seconds + 1)) * 1s;
}

/// Publishes a key, perhaps among unused ones, and switches to it some time later. Gives the key that it replaces.
std::string switch_to(Simulation& world, const std::string& kid) {
  world.run_for(any_span(0, 400));
  world.published.insert(*rc::gen::arbitrary<bool>() ? world.published.begin() : world.published.end(), kid);
  if (*rc::gen::arbitrary<bool>() && std::erase(world.published, "unused") == 0) world.published.emplace_back("unused");
  world.run_for(any_span(0, 200));
  return std::exchange(world.signing, kid);
}

TEST(Rotations, ThatKeepTheirGraceNeverAlert) {
  check_property(
      [] {
        const Duration lifetime = any_span(60, 600);
        const auto grace = *rc::gen::arbitrary<bool>() ? std::optional(lifetime + any_span(0, 600)) : std::nullopt;
        Simulation world(lifetime, grace);
        for (const char* kid : {"k1", "k2", "k3"}) {
          const std::string old = switch_to(world, kid);
          world.run_for(grace.value_or(lifetime) + (*rc::gen::arbitrary<bool>() ? 0s : any_span(0, 300)));
          std::erase(world.published, old);
        }
        world.run_for(1min);
        RC_ASSERT(world.alerts.empty());
      },
      60);
}

TEST(Rotations, ThatStrandAHeldTokenAlwaysAlertAndNameTheKey) {
  check_property([] {
    const Duration lifetime = any_span(60, 600);
    Simulation world(lifetime, *rc::gen::arbitrary<bool>() ? std::optional(any_span(0, 900)) : std::nullopt);
    const std::string old = switch_to(world, "k1");
    const Time stranded_until = world.held.current()->expires_at.value();
    world.run_for(any_span(0, static_cast<int>((stranded_until - world.now) / 1s) - 20));
    RC_PRE(world.now + Simulation::poll_interval < stranded_until);
    RC_ASSERT(world.alerts.empty());
    std::erase(world.published, old);
    world.run_for(Simulation::poll_interval);
    RC_ASSERT(world.alerts == std::set<std::string>{"rotation_without_grace k0"});
  });
}

TEST(Guard, NeverAllowsARemovalWhileAUsersTokenCouldBeInUse) {
  check_property(
      [] {
        const Duration grace = any_span(60, 900);
        Simulation world(any_span(60, 600), grace);
        const std::string old = switch_to(world, "k1");
        const Time last_real_signing = world.now;
        while (world.obstacle(can_remove, old) && world.now < last_real_signing + 1h)
          world.run_for(Simulation::poll_interval);
        RC_ASSERT(!world.obstacle(can_remove, old) && world.now >= last_real_signing + grace);
      },
      60);
}

TEST(Guard, CountsPrepublicationFromAKeysLatestReturn) {
  Simulation world(1h, 1h);
  for (const bool there : {true, false, true}) {
    world.run_for(20min);
    world.published = there ? std::vector<std::string>{"k0", "k1"} : std::vector<std::string>{"k0"};
    world.run_for(10min);
    EXPECT_EQ(world.obstacle(can_sign, "k1"), there ? Obstacle::too_early : Obstacle::not_published);
  }
  world.run_for(10s);
  EXPECT_EQ(world.obstacle(can_sign, "k1"), std::nullopt);
  world.now += 1min;
  EXPECT_EQ(world.obstacle(can_sign, "k1"), Obstacle::stale_ledger);
}

TEST(Guard, TakesAKeyPresentAtFirstStartToHaveSignedUntilThen) {
  Ledger ledger;
  ledger.set_grace(8h);
  ledger.observe({key_set({"k0"})}, noon);
  ledger.observe({key_set({"k0", "k1"})}, noon + 1h);
  EXPECT_EQ(ledger.safe_to_remove_at(ledger.records().at(0)), noon + 8h);
  EXPECT_EQ(ledger.safe_to_remove_at(ledger.records().at(1)), noon + 1h);
}

TEST(Guard, AsksForAStrandedKeyUntilItIsSafeToRemove) {
  Simulation world(1h, 2h);
  world.run_for(10min);
  world.published = {world.signing = "k1"};
  world.run_for(10s);
  EXPECT_THAT(rotation_step(world.stored, world.now).next, HasSubstr("Publish it again until 14:10:10 UTC"));
}

TEST(Ledger, MarksARemovalThatItCannotProveEarlyAndOpensNothing) {
  Simulation world(1h, 1h);
  world.published = {"k0", "k1"};
  world.run_for(1min);
  world.signing = "k1";
  world.run_for(70min);
  ASSERT_EQ(rotation_step(world.stored, world.now).step, KeyState::in_grace);
  world.published = {"k1"};
  world.run_for(1min);
  EXPECT_EQ(world.record("k0").removal, Removal::doubtful);
  EXPECT_THAT(world.alerts, IsEmpty());
}

TEST(Ledger, TakesARemovalOnlyFromFetchesThatAgree) {
  Simulation world(1h, 1h);
  world.stored.ledger.observe({key_set({}), key_set({"k0"}), key_set({})}, world.now);
  EXPECT_FALSE(world.record("k0").removed_at);
}

}  // namespace
}  // namespace mcpcanary
