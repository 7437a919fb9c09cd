// The seeded worlds' faults of an issuer's keys.

#include <fmt/core.h>

#include "tests/sim/worlds/script.hpp"

namespace mcpcanary::sim {
namespace {

const std::string critical_at_next_probe = "critical_within=" + span(one_probe);

/// The repair reaches one server only some minutes later.
Duration delay_repair(Script& script) {
  if (!script.chance(40)) return usual_end;
  script.at(script.repair_at - 1s, "search set cache_frozen=true");
  script.at(script.repair_at + script.between(10s, 8min), "search set cache_frozen=false");
  return slow_end;
}

void remove_early(Script& script) {
  if (script.chance(50)) {
    script.switch_key(script.fault_at - script.between(0s, 5min));
  } else {
    script.at(script.fault_at, "auth publish N");
    script.at(script.fault_at, "auth sign N");
  }
  script.expect("rotation_without_grace", one_poll, critical_at_next_probe + " also=stale_jwks_cache");
  script.at(script.fault_at, "auth remove A");
}

void early_removal(Script& script) {
  script.lifetime = 1h;
  remove_early(script);
  script.repair({"auth publish A"}, delay_repair(script));
}

void stranded_until_expiry(Script& script) {
  script.lifetime = script.one_of<Duration>({30min, 1h});
  remove_early(script);
  script.repair_at = script.fault_at + script.lifetime - 5min;
  script.repair({}, 9min);
}

void removal_behind_a_cache(Script& script) {
  script.lifetime = 1h;
  script.issuer += fmt::format(" cache={} cache_for=monitor cache_revalidates={}", span(script.between(5min, 1h)),
                               script.chance(50));
  for (const char* step : {"auth publish N", "auth sign N", "auth remove A"}) script.at(script.fault_at, step);
  script.expect("rotation_without_grace", 11min + one_probe, "also=stale_jwks_cache");
  script.repair_at = script.fault_at + script.lifetime;
  script.repair({}, 15min);
}

void rolling_swap(Script& script) {
  script.lifetime = 30min;
  const Duration over = script.between(1min, 8min);
  script.at(script.fault_at, "auth roll N over=" + span(over));
  script.expect("rotation_without_grace", over + 6min, "also=jwks_inconsistent,key_not_published,stale_jwks_cache");
  script.repair_at = script.fault_at + script.lifetime;
  script.repair({}, over + 30min);
}

/// The remedy strands the tokens that the new key signed meanwhile.
void reused_kid(Script& script) {
  script.lifetime = 30min;
  script.expect("key_id_reused", one_poll, critical_at_next_probe);
  for (const char* step : {"auth remove A", "auth publish A N", "auth sign A N"}) script.at(script.fault_at, step);
  for (const char* step : {"auth remove A N", "auth publish A", "auth publish N", "auth sign N"})
    script.at(script.repair_at, step);
  script.repair({}, script.lifetime + 5min);
}

void unpublished_key(Script& script) {
  script.expect("key_not_published", script.next_mint() + one_probe, "also=stale_jwks_cache");
  script.at(script.fault_at, "auth sign N");
  if (script.chance(40)) return script.repair({"auth sign A"}, 6min + usual_end);
  script.repair({"auth publish N"}, delay_repair(script));
}

void inconsistent_replicas(Script& script) {
  script.issuer += fmt::format(" replicas={}", script.one_of({2, 3}));
  script.expect("jwks_inconsistent", 65s, "also=stale_jwks_cache");
  script.at(script.fault_at, "auth set replica_lacks=A");
  script.repair({"auth set replica_lacks="}, usual_end + 30s);
}

void key_comes_and_goes(Script& script) {
  const Duration period = script.between(20s, 90s);
  // A monitor that starts just after a return must see it leave, return and leave.
  script.expect("jwks_inconsistent", 3 * period + one_poll, "also=rotation_without_grace,stale_jwks_cache");
  Duration now = script.fault_at;
  for (; now < script.repair_at; now += 2 * period) {
    script.at(now, "auth remove A");
    script.at(now + period, "auth publish A");
  }
  script.repair_at = now - period;
  script.repair({}, slow_end);
}

void compromised_key(Script& script) {
  script.lifetime = 2h;
  script.servers["search"] += " bans=true";
  script.switch_key(script.fault_at - 1min);
  script.expect("compromised_key_trusted", one_poll);
  script.at(script.fault_at, "auth leak A");
  script.at(script.fault_at, "monitor compromised A");
  script.repair({"auth remove A"}, 10min + one_probe);
}

void compromised_key_outlasts_witness(Script& script) {
  script.lifetime = 30min;
  script.switch_key(script.fault_at - 1min);
  script.expect("compromised_key_trusted", one_poll);
  for (const char* step : {"search set cache_frozen=true", "auth leak A", "monitor compromised A"})
    script.at(script.fault_at, step);
  script.at(script.fault_at + 2min, "auth remove A");
  script.repair_at += script.lifetime;
  script.repair({"search set cache_frozen=false", "search flush", "monitor flushed A"}, one_poll);
}

void shared_secret_swapped(Script& script) {
  // A renewal just after the swap would leave the monitor no token from before it.
  script.lifetime = 1h;
  script.fault_at = script.between(5min, 20min);
  script.issuer += " shared_secret=one";
  script.expect("token_revoked", one_probe, "says=rotation_without_grace also=rotation_without_grace");
  script.at(script.fault_at, "auth set shared_secret=two");
  script.repair_at = script.fault_at + script.lifetime;
  script.repair({}, 5min);
}

void stale_cache(Script& script) {
  script.at(script.fault_at - 14min, "search set cache_frozen=true");
  script.switch_key(script.fault_at);
  script.expect("stale_jwks_cache", script.next_mint() + one_probe);
  script.repair({"search set cache_frozen=false"}, usual_end);
}

void stale_cache_without_witness(Script& script) {
  script.lifetime = 20min;
  script.at(script.fault_at - 12min, "search set cache_frozen=true");
  script.at(script.fault_at - 11min, "monitor stop for=" + span(script.between(21min, 30min)));
  script.switch_key(script.fault_at + 3min);
  script.fault_at += 3min;
  script.expect("stale_jwks_cache", script.next_mint() + one_probe);
  script.repair_at += 20min;
  script.repair({"search set cache_frozen=false"}, usual_end);
}

void second_credential_rotates(Script& script) {
  script.servers["docs"];
  script.at(script.fault_at - 2min, "docs set cache_frozen=true");
  script.at(script.fault_at, "auth publish N");
  script.at(script.fault_at, "auth sign N for=docs");
  script.expect("stale_jwks_cache", one_poll + one_probe);
  script.repair({"docs set cache_frozen=false"}, usual_end);
}

void signs_at_once(Script& script) {
  script.set_everywhere(script.fault_at - 2min, "cache_frozen=true");
  script.at(script.fault_at, "auth publish N");
  script.at(script.fault_at, "auth sign N");
  script.expect("stale_jwks_cache", one_poll + one_probe);
  script.at(script.repair_at - script.between(0s, 3min), "billing set cache_frozen=false");
  script.set_everywhere(script.repair_at, "cache_frozen=false");
  script.repair({}, usual_end);
}

void unaccepted_key_withdrawn(Script& script) {
  script.set_everywhere(script.fault_at - 2min, "cache_frozen=true");
  script.at(script.fault_at, "auth publish N");
  script.at(script.fault_at, "auth sign N");
  script.expect("stale_jwks_cache", one_poll + one_probe, "also=rotation_without_grace never_says=Publish_key");
  script.repair({"auth sign A", "auth remove N"}, usual_end);
}

void old_key(Script& script) {
  // The key is as old as the story, which ends before its successor reaches the same age.
  script.lifetime = 20min;
  script.fault_at += 70min;
  script.credential += " max_key_age=" + span(script.fault_at);
  script.expect("key_too_old", one_poll);
  script.at(script.repair_at - 11min, "auth publish N");
  script.repair({"auth sign N"}, script.next_mint() + one_poll);
}

}  // namespace

std::vector<Fault> key_faults() {
  return {{"early_removal", Fault::issuer, early_removal},
          {"stranded_until_expiry", Fault::issuer, stranded_until_expiry},
          {"removal_behind_a_cache", Fault::issuer, removal_behind_a_cache},
          {"rolling_swap", Fault::issuer, rolling_swap},
          {"reused_kid", Fault::issuer, reused_kid},
          {"unpublished_key", Fault::issuer, unpublished_key},
          {"inconsistent_replicas", Fault::issuer, inconsistent_replicas},
          {"key_comes_and_goes", Fault::issuer, key_comes_and_goes},
          {"compromised_key", Fault::issuer | Fault::server, compromised_key},
          {"compromised_key_outlasts_witness", Fault::issuer, compromised_key_outlasts_witness},
          {"shared_secret_swapped", Fault::issuer | Fault::credential, shared_secret_swapped},
          {"stale_cache", Fault::issuer | Fault::server, stale_cache},
          {"stale_cache_without_witness", Fault::issuer | Fault::server, stale_cache_without_witness},
          {"second_credential_rotates", Fault::issuer, second_credential_rotates},
          {"signs_at_once", Fault::issuer, signs_at_once},
          {"unaccepted_key_withdrawn", Fault::issuer, unaccepted_key_withdrawn},
          {"old_key", Fault::credential, old_key}};
}

}  // namespace mcpcanary::sim
