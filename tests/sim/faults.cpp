// The faults of the seeded worlds. The times are those that docs/causes.md promises at default settings.

#include "tests/sim/generator.hpp"

namespace mcpcanary::sim {
namespace {

constexpr Duration one_poll = 15s;
constexpr Duration two_polls = 25s;
constexpr Duration one_probe = 65s;
constexpr Duration two_probes = 135s;
constexpr Duration longest_mint_backoff = 165s;

Duration next_mint(const Script& script) { return script.lifetime / 2; }

void expect(Script& script, const std::string& cause, Duration within, const std::string& more = "") {
  script.at(script.fault_at, fmt::format("expect {} within={} {}", cause, span(within), more));
  // Long enough to be seen even if the monitor crashes at the last moment and has to count again.
  script.repair_at = script.fault_at + within + std::min<Duration>(within, 12min) + script.between(4min, 12min);
}

void repair(Script& script, std::initializer_list<std::string> steps, Duration ends_within) {
  for (const std::string& step : steps) script.at(script.repair_at, step);
  script.at(script.repair_at, "expect end within=" + span(ends_within));
}

void flush_servers(Script& script) {
  for (const std::string& server : script.servers) script.at(script.repair_at, server + " flush");
}

const std::string critical_at_next_probe = "critical_within=" + span(one_probe);

void break_server(Script& script, const char* cause, Duration within, const std::string& fault,
                  const std::string& mend) {
  expect(script, cause, within, "critical_within=" + span(within));
  script.at(script.fault_at, "search set " + fault);
  repair(script, {"search set " + mend}, two_probes);
}

/// Publishes key N, waits for the servers' caches, and signs with it at `when`.
void switch_key(Script& script, Duration when) {
  script.at(when - script.between(11min, 13min), "auth publish N");
  script.at(when, "auth sign N");
}

void early_removal(Script& script) {
  script.lifetime = std::max<Duration>(script.lifetime, 1h);
  if (script.chance(50)) {
    switch_key(script, script.fault_at - script.between(0s, 5min));
  } else {
    script.at(script.fault_at, "auth publish N");
    script.at(script.fault_at, "auth sign N");
  }
  expect(script, "rotation_without_grace", one_poll, critical_at_next_probe);
  script.at(script.fault_at, "auth remove A");
  repair(script, {"auth publish A"}, two_probes + 30s);
}

void reused_kid(Script& script) {
  script.lifetime = std::max<Duration>(script.lifetime, 1h);
  expect(script, "key_id_reused", one_poll, critical_at_next_probe);
  for (const char* step : {"auth remove A", "auth publish A N", "auth sign A N"}) script.at(script.fault_at, step);
  repair(script, {"auth publish A", "auth publish N", "auth sign N"}, two_probes);
  flush_servers(script);
}

void unpublished_key(Script& script) {
  expect(script, "key_not_published", next_mint(script) + one_probe);
  script.at(script.fault_at, "auth sign N");
  repair(script, {"auth publish N"}, two_probes);
  flush_servers(script);
}

void inconsistent_replicas(Script& script) {
  expect(script, "jwks_inconsistent", 45s);
  script.at(script.fault_at, "auth set replica_lacks=A");
  repair(script, {"auth set replica_lacks="}, two_probes + 30s);
}

void compromised_key(Script& script) {
  script.lifetime = 2h;
  switch_key(script, script.fault_at - 1min);
  expect(script, "compromised_key_trusted", one_poll);
  script.at(script.fault_at, "auth leak A");
  script.at(script.fault_at, "monitor compromised A");
  repair(script, {"auth remove A"}, two_probes);
}

void issuer_down(Script& script) {
  expect(script, "issuer_unavailable", two_polls);
  const bool refusing = script.chance(50);
  script.at(script.fault_at, refusing ? "auth set network=refusing" : "auth set jwks_status=503 token_status=503");
  repair(script, {"auth set network=up jwks_status=200 token_status=200"}, two_probes);
}

void jwks_down(Script& script) {
  expect(script, "jwks_unavailable", two_polls);
  script.at(script.fault_at, fmt::format("auth set jwks_status={}", script.one_of({404, 500, 503})));
  repair(script, {"auth set jwks_status=200"}, two_probes);
}

void token_endpoint_down(Script& script) {
  const bool pinged = script.chance(50);
  if (pinged) script.credential += " check_token_endpoint=true";
  expect(script, "token_endpoint_unavailable", (pinged ? 1min : next_mint(script)) + two_polls);
  script.at(script.fault_at, fmt::format("auth set token_status={}", script.one_of({429, 500, 503})));
  repair(script, {"auth set token_status=200"}, longest_mint_backoff);
}

void client_disabled(Script& script) {
  expect(script, "credentials_rejected", next_mint(script) + two_polls);
  script.at(script.fault_at, "auth set disabled_clients=main");
  repair(script, {"auth set disabled_clients="}, longest_mint_backoff);
}

void crash_during_refresh(Script& script) {
  script.credential += " type=refresh_token";
  script.crash = " unattended=true";
  expect(script, "credentials_rejected", next_mint(script) + two_polls);
  script.at(script.fault_at, fmt::format("when refreshing auth {} monitor crash for=5s unattended=true",
                                         span(script.between(1ms, 19ms))));
  repair(script, {"monitor renew-token main", "monitor reload"}, one_poll);
}

void stale_cache(Script& script) {
  script.at(script.fault_at - 14min, "search set cache_frozen=true");
  switch_key(script, script.fault_at);
  expect(script, "stale_jwks_cache", next_mint(script) + one_probe);
  repair(script, {"search set cache_frozen=false"}, two_probes + 30s);
}

void broken_replica(Script& script) {
  script.server += " replicas=3";
  expect(script, "intermittent_rejection", 10min);
  script.at(script.fault_at, "search set last_replica_broken=true");
  repair(script, {"search set last_replica_broken=false"}, 20min);
}

void revocation(Script& script) {
  script.server += " introspects=true";
  expect(script, "token_revoked", one_probe);
  // The tokens last long, so that no renewal replaces the revoked one before a probe has used it.
  script.repair_at = script.fault_at;
  script.lifetime = 4h;
  script.at(script.fault_at, "auth revoke main");
  repair(script, {}, one_probe + two_probes);
}

void static_token_expires(Script& script) {
  script.credential += " type=bearer opaque=true via=nothing lifetime=" + span(script.fault_at + 1s);
  expect(script, "probe_token_expired", one_probe);
  repair(script, {"monitor renew-token main"}, two_probes);
}

void static_token_nears_expiry(Script& script) {
  script.credential += " type=bearer lifetime=" + span(72h + script.fault_at + 1s);
  expect(script, "probe_token_expiring", one_poll);
  repair(script, {"monitor renew-token main"}, one_poll);
}

void api_key_refused(Script& script) {
  script.credential += " type=api_key opaque=true via=nothing";
  expect(script, "auth_rejected", one_probe);
  script.at(script.fault_at, "search set takes_opaque_tokens=false");
  repair(script, {"search set takes_opaque_tokens=true"}, two_probes);
}

void old_key(Script& script) {
  // The key is as old as the story, which ends before its successor reaches the same age.
  script.fault_at += 40min;
  script.credential += " max_key_age=" + span(script.fault_at);
  expect(script, "key_too_old", one_poll);
  script.at(script.repair_at - 11min, "auth publish N");
  repair(script, {"auth sign N"}, next_mint(script) + one_poll);
}

void budget_spent(Script& script) {
  script.credential += " resource=none max_mints_per_day=2";
  // The third mint is due after one lifetime, or half of one if a change of the JWKS has used up the second.
  script.fault_at = next_mint(script) - 1s;
  expect(script, "mint_budget_spent", next_mint(script) + two_polls);
  repair(script, {"monitor credential main max_mints_per_day=100"}, one_poll);
}

void open_server(Script& script) {
  const bool audited = script.chance(40);
  script.target += audited ? " audit_interval=10m" : " expect_auth=true";
  const Duration within = audited ? 10min + one_probe : two_probes;
  const std::string flaw = audited ? "takes_unsigned_tokens" : "guarded";
  expect(script, "auth_not_enforced", within);
  script.at(script.fault_at, fmt::format("search set {}={}", flaw, audited));
  // Being throttled shows nothing, so it must not end the incident.
  if (script.chance(50)) script.at(script.repair_at - 3min, "search set anonymous_status=429");
  repair(script, {fmt::format("search set {}={} anonymous_status=0", flaw, !audited)}, within);
}

void unreadable_header(Script& script) {
  script.declarations.emplace_back("file team search");
  script.target += " expect_auth=true headers.X-Team_file=team";
  expect(script, "probe_not_sent", two_probes);
  script.at(script.fault_at, "monitor file team");
  repair(script, {"monitor file team search", "monitor reload"}, two_probes);
}

void cut_off(Script& script) {
  expect(script, "monitor_connectivity", two_polls);
  script.at(script.fault_at, "monitor cut-off");
  repair(script, {"monitor reconnect"}, two_polls);
}

void certificate_nears_expiry(Script& script) {
  script.server += " certificate_left=" + span(14 * one_day + script.fault_at);
  expect(script, "certificate_expiring", one_probe);
  repair(script, {"search set certificate_left=60d"}, one_probe);
}

void changed_tools(Script& script) {
  expect(script, "tools_changed", two_probes);
  script.repair_at = script.fault_at;
  script.at(script.fault_at, "search set tools=search,delete");
  repair(script, {}, 2 * two_probes);
}

void failing_tool(Script& script, const char* cause, const std::string& fault, const std::string& mend) {
  script.target += " call.tool=search call.expect_text=pong";
  break_server(script, cause, two_probes, fault, mend);
}

}  // namespace

const std::vector<Fault>& faults() {
  static const std::vector<Fault> all = {
      {"early_removal", Fault::issuer, early_removal},
      {"reused_kid", Fault::issuer, reused_kid},
      {"unpublished_key", Fault::issuer, unpublished_key},
      {"inconsistent_replicas", Fault::issuer, inconsistent_replicas},
      {"compromised_key", Fault::issuer, compromised_key},
      {"issuer_down", Fault::issuer, issuer_down},
      {"jwks_down", Fault::issuer, jwks_down},
      {"token_endpoint_down", Fault::issuer, token_endpoint_down},
      {"client_disabled", Fault::issuer, client_disabled},
      {"crash_during_refresh", Fault::credential, crash_during_refresh},
      {"stale_cache", Fault::issuer, stale_cache},
      {"broken_replica", Fault::nothing, broken_replica},
      {"revocation", Fault::credential, revocation},
      {"static_token_expires", Fault::credential | Fault::words, static_token_expires},
      {"static_token_nears_expiry", Fault::credential, static_token_nears_expiry},
      {"api_key_refused", Fault::credential, api_key_refused},
      {"old_key", Fault::credential, old_key},
      {"budget_spent", Fault::credential, budget_spent},
      {"open_server", Fault::nothing, open_server},
      {"unreadable_header", Fault::running_monitor, unreadable_header},
      {"cut_off", Fault::issuer, cut_off},
      {"certificate_nears_expiry", Fault::nothing, certificate_nears_expiry},
      {"changed_tools", Fault::nothing, changed_tools},
      {"clock_ahead", Fault::nothing,
       [](Script& script) { break_server(script, "clock_skew", one_probe, "clock_ahead=5h", "clock_ahead=0s"); }},
      {"wrong_audience", Fault::words,
       [](Script& script) {
         break_server(script, "claims_mismatch", one_probe, "wrong_audience=true", "wrong_audience=false");
       }},
      {"new_scope", Fault::words,
       [](Script& script) { break_server(script, "insufficient_scope", one_probe, "scope=admin", "scope=read"); }},
      {"other_algorithm", Fault::words,
       [](Script& script) {
         break_server(script, "algorithm_rejected", one_probe, "algorithm=RS256", "algorithm=EdDSA");
       }},
      {"broken_verifier", Fault::issuer,
       [](Script& script) {
         break_server(script, "verifier_failure", one_probe, "verifier_broken=true", "verifier_broken=false");
       }},
      {"no_dns", Fault::nothing,
       [](Script& script) { break_server(script, "dns_failure", two_probes, "network=no-dns", "network=up"); }},
      {"refusing", Fault::nothing,
       [](Script& script) { break_server(script, "connect_failure", two_probes, "network=refusing", "network=up"); }},
      {"bad_tls", Fault::nothing,
       [](Script& script) { break_server(script, "tls_failure", two_probes, "network=bad-tls", "network=up"); }},
      {"hanging", Fault::nothing,
       [](Script& script) { break_server(script, "timeout", two_probes, "network=hanging", "network=up"); }},
      {"bad_gateway", Fault::nothing,
       [](Script& script) { break_server(script, "http_error", two_probes, "status=502", "status=200"); }},
      {"throttling", Fault::nothing,
       [](Script& script) { break_server(script, "rate_limited", two_probes, "status=429", "status=200"); }},
      {"web_page", Fault::nothing,
       [](Script& script) {
         break_server(script, "protocol_error", two_probes, "serves_html=true", "serves_html=false");
       }},
      {"failing_tool", Fault::nothing,
       [](Script& script) { failing_tool(script, "tool_failure", "tool_fails=true", "tool_fails=false"); }},
      {"wrong_result", Fault::nothing,
       [](Script& script) { failing_tool(script, "assertion_failed", "tool_result=nothing", "tool_result=pong"); }},
  };
  return all;
}

}  // namespace mcpcanary::sim
