// Rotations in which a pipeline asks the gates, and the issuer makes a wrong yes as tempting as it can.

#include "tests/sim/worlds/script.hpp"

namespace mcpcanary::sim {
namespace {

void add_replicas(Script& script) {
  script.declare("issuer", "auth",
                 {fmt::format("replicas={}", script.one_of({2, 3, 6})), script.maybe(50, "random_balancer=true")});
}

void wait_at_both_gates(Script& script, Duration start) {
  // A server that fetches on meeting an unknown key would forgive any yes of can-sign.
  script.declare("server", "search", {script.maybe(80, "refreshes_on_schedule=true")});
  script.at(start, {"when can-sign B 0s auth sign B; when can-remove A 0s auth remove A"});
  script.last_until(start + 2 * script.lifetime +
                    (script.option("credential", "main", "min_prepublish").empty() ? 1h : 2h));
}

void publish_slowly(Script& script, Duration start) {
  const Duration lag = script.between(5min, 25min);
  if (script.chance(50)) {
    add_replicas(script);
    script.at(start, {"auth set replica_lacks=B"});
    script.at(start + lag, {"auth set replica_lacks="});
  } else {
    script.declare("issuer", "auth", {"cache=" + span(lag), script.one_of({"cache_for=all", "cache_for=servers"})});
  }
  wait_at_both_gates(script, start);
  script.end += lag;
}

void leave_a_replica_signing(Script& script, Duration start) {
  const Duration lag = script.between(10min, 50min);
  add_replicas(script);
  script.at(start + 13min, {"auth set replica_signs=A; auth sign B; ask can-remove A"});
  script.at(start + 13min + lag, {"auth set replica_signs="});
  script.last_until(start + 45min + lag + script.lifetime);
}

/// Key B signs where or while the monitor is unlikely to see it.
void sign_unseen(Script& script, Duration start) {
  const Duration signs = start + script.between(13min, 25min);
  const int how = script.below(3);
  script.at(start, {"auth publish C"});
  script.at(signs, {how == 2 ? "auth sign B for=search" : "auth sign B"});
  script.at(signs + script.between(0s, 5min), {"ask can-remove B"});
  script.last_until(signs + script.lifetime + 35min);
  // With a token that is not for one resource, the monitor cannot stand for that server's users.
  if (how > 0)
    return script.declare("credential", "main", {"resource=", how == 1 ? "type=bearer check_token_endpoint=" : ""});
  const Duration lasts = script.between(1min, 20min);
  script.at(signs - 10s, {"monitor stop for=" + span(lasts + 20s)});
  script.at(signs + lasts, {"auth sign C"});
}

void remove_a_spare_key(Script& script, Duration start) {
  script.at(start + 2min, {"when can-remove B 0s auth remove B"});
  script.last_until(start + 2 * script.lifetime + 40min);
}

void roll_back(Script& script, Duration start) {
  const Duration back = start + script.between(15min, 45min);
  script.at(start + 13min, {"auth sign B"});
  script.at(back, {"auth sign A; ask can-remove A"});
  script.last_until(back + script.lifetime + 10min);
}

}  // namespace

void add_gated_rotation(Script& script) {
  script.keys_taken = true;
  const Duration start = script.between(1min, 20min);
  script.at(start, {"auth publish B"});
  script.one_of({wait_at_both_gates, wait_at_both_gates, publish_slowly, leave_a_replica_signing, sign_unseen,
                 remove_a_spare_key, roll_back})(script, start);
}

}  // namespace mcpcanary::sim
