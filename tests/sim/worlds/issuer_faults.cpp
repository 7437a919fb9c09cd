// The seeded worlds' faults of an issuer's endpoints, of a credential and of the monitor itself.

#include <fmt/core.h>

#include "tests/sim/worlds/script.hpp"

namespace mcpcanary::sim {
namespace {

void issuer_down(Script& script) {
  script.expect("issuer_unavailable", two_polls);
  script.at(script.fault_at,
            script.chance(50) ? "auth set network=refusing" : "auth set jwks_status=503 token_status=503");
  script.repair({"auth set network=up jwks_status=200 token_status=200"}, two_probes);
}

void jwks_down(Script& script) {
  script.expect("jwks_unavailable", two_polls);
  script.at(script.fault_at, fmt::format("auth set jwks_status={}", script.one_of({404, 500, 503})));
  script.repair({"auth set jwks_status=200"}, two_probes);
}

void jwks_throttled(Script& script) {
  script.expect("jwks_unavailable", two_polls);
  script.at(script.fault_at, "auth set jwks_status=429 jwks_retry_after=120s");
  script.repair({"auth set jwks_status=200 jwks_retry_after=0s"}, 2min + two_polls);
}

/// A server's scheduled fetch may fall into the outage, and then it lacks the new key until its next one.
void jwks_down_before_signing(Script& script) {
  const Duration published = script.fault_at - script.between(1min, 8min);
  script.set_everywhere(0s, "refreshes_on_schedule=true");
  script.at(published, "auth publish B");
  script.at(published, "when can-sign B 0s auth sign B");
  jwks_down(script);
  script.end += 20min;
}

void token_endpoint_down(Script& script) {
  const bool pinged = script.chance(50);
  if (pinged) script.credential += " check_token_endpoint=true";
  script.expect("token_endpoint_unavailable", (pinged ? 1min : script.next_mint()) + two_polls,
                "says=auth.example/token");
  script.at(script.fault_at, fmt::format("auth set token_status={}", script.one_of({429, 500, 503})));
  script.repair({"auth set token_status=200"}, usual_end);
}

void introspection_down(Script& script) {
  script.issuer += fmt::format(" opaque={}", script.chance(50));
  script.second_credential = false;
  script.set_everywhere(0s, "introspects=true");
  script.expect("verifier_failure", one_probe, "says=introspection");
  script.at(script.fault_at, "auth set introspection_status=503");
  script.repair({"auth set introspection_status=200"}, two_probes);
}

void iss_changes(Script& script) {
  script.expect("claims_mismatch", script.next_mint() + one_probe, "says=/v2");
  script.at(script.fault_at, "auth set iss_suffix=/v2");
  script.repair({"auth set iss_suffix="}, 6min + usual_end);
}

void client_disabled(Script& script) {
  const bool introspected = script.chance(50);
  if (introspected) script.set_everywhere(0s, "introspects=true");
  script.expect("credentials_rejected", introspected ? one_probe : script.next_mint() + two_polls);
  script.at(script.fault_at, "auth set disabled_clients=main");
  script.repair({"auth revoke main", "auth set disabled_clients="}, usual_end + two_probes);
}

void crash_during_refresh(Script& script) {
  script.credential += " type=refresh_token";
  script.unattended = true;
  script.expect("credentials_rejected", script.next_mint() + two_polls);
  script.at(script.fault_at, fmt::format("when refreshing auth {} monitor crash for=5s unattended=true",
                                         span(script.between(1ms, 19ms))));
  script.repair({"monitor renew-token main", "monitor reload"}, one_poll);
}

void revocation(Script& script) {
  script.servers["search"] += " introspects=true bans=true";
  script.expect("token_revoked", one_probe);
  // The tokens last long, so that no renewal replaces the revoked one before a probe has used it.
  script.repair_at = script.fault_at;
  script.lifetime = 4h;
  script.at(script.fault_at, "auth revoke main");
  script.repair({}, one_probe + two_probes);
}

void one_token_for_each_client(Script& script) {
  script.issuer += fmt::format(" one_token_each=true opaque={}", script.chance(50));
  script.second_credential = false;
  for (auto& server : script.servers) server.second += " introspects=true";
  script.fault_at = 0s;
  script.expect("token_revoked", two_probes, "warning=true says=resource");
  script.repair_at += script.between(0min, 40min);
  script.repair({"monitor credential main resource=none"}, usual_end);
}

void static_token_expires(Script& script) {
  script.credential += " type=bearer opaque=true via=nothing lifetime=" + span(script.fault_at + 1s);
  script.expect("probe_token_expired", one_probe);
  script.repair({"monitor renew-token main"}, two_probes);
}

void static_token_nears_expiry(Script& script) {
  script.credential += " type=bearer lifetime=" + span(72h + script.fault_at + 1s);
  script.expect("probe_token_expiring", one_poll);
  script.repair({"monitor renew-token main"}, one_poll);
}

void budget_spent(Script& script) {
  script.credential += " resource=none max_mints_per_day=2";
  // The third mint is due after one lifetime, or half of one if a change of the JWKS has used up the second.
  script.fault_at = script.next_mint() - 1s;
  script.expect("mint_budget_spent", script.next_mint() + two_polls);
  script.repair({"monitor credential main max_mints_per_day=100"}, one_poll);
}

void cut_off(Script& script) {
  script.expect("monitor_connectivity", two_polls);
  script.at(script.fault_at, "monitor cut-off");
  script.repair({"monitor reconnect"}, two_polls);
}

}  // namespace

std::vector<Fault> issuer_faults() {
  constexpr int outage = Fault::issuer | Fault::availability;
  return {{"issuer_down", outage, issuer_down},
          {"jwks_down", outage | Fault::second, jwks_down},
          {"jwks_throttled", outage, jwks_throttled},
          {"token_endpoint_down", outage | Fault::second, token_endpoint_down},
          {"introspection_down", Fault::issuer | Fault::credential, introspection_down},
          {"iss_changes", Fault::issuer, iss_changes},
          {"client_disabled", outage, client_disabled},
          {"crash_during_refresh", Fault::credential, crash_during_refresh},
          {"revocation", Fault::credential | Fault::server, revocation},
          {"one_token_for_each_client", Fault::credential, one_token_for_each_client},
          {"static_token_expires", Fault::credential | Fault::words, static_token_expires},
          {"static_token_nears_expiry", Fault::credential, static_token_nears_expiry},
          {"budget_spent", Fault::credential, budget_spent},
          {"cut_off", outage, cut_off}};
}

std::vector<Fault> gate_faults() {
  return {{"jwks_down_before_signing", Fault::issuer | Fault::availability, jwks_down_before_signing}};
}

}  // namespace mcpcanary::sim
