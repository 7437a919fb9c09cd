// The seeded worlds' faults of one server, or of the gateway in front of several.

#include <fmt/core.h>

#include "tests/sim/worlds/script.hpp"

namespace mcpcanary::sim {
namespace {

void break_server(Script& script, const char* cause, Duration within, const std::string& fault,
                  const std::string& mend) {
  script.expect(cause, within, "critical_within=" + span(within));
  script.at(script.fault_at, script.victim + " set " + fault);
  script.repair({script.victim + " set " + mend}, two_probes);
}

/// For a fault that one option turns on and off.
void break_by(Script& script, const char* cause, Duration within, const std::string& option) {
  break_server(script, cause, within, option + "=true", option + "=false");
}

void add_replicas(Script& script) {
  script.servers["search"] += fmt::format(" replicas={} random_balancer={}", script.one_of({3, 4}), script.chance(50));
}

void broken_replica(Script& script) {
  script.servers["search"] += " replicas=3";
  script.expect("intermittent_rejection", 10min);
  script.at(script.fault_at, "search set last_replica_broken=true");
  script.repair({"search set last_replica_broken=false"}, 25min);
}

void failing_replica(Script& script) {
  add_replicas(script);
  script.expect("intermittent_failure", 40min, "says=%");
  script.at(script.fault_at, fmt::format("search set last_replica_status={}", script.one_of({500, 502})));
  script.repair({"search set last_replica_status=200"}, 25min);
}

void clock_behind(Script& script) {
  script.expect("clock_skew", script.next_mint() + two_probes);
  script.at(script.fault_at, fmt::format("search set clock_behind={}s", script.one_of({3, 3, 8, 40})));
  script.repair({"search set clock_behind=0s"}, 6min + usual_end);
}

void age_limit(Script& script) {
  script.lifetime = 1h;
  script.credential += " resource=";
  // It shows once a token of the monitor is that old, which the mints after each change of keys can put off.
  script.expect("token_age_limited", 45min, "warning=true");
  script.at(script.fault_at, "search set max_age=10m");
  script.repair_at += 20min;
  script.repair({"search set max_age=0s"}, 35min);
}

void wrong_keys_from_the_start(Script& script) {
  script.fault_at = 0s;
  script.servers["search"] += " wrong_keys=true";
  script.expect("stale_jwks_cache", one_poll, "never_says=audience");
  script.repair({"search set wrong_keys=false"}, two_probes);
}

void gateway_down(Script& script) {
  script.first_declarations.emplace_back("gateway edge");
  for (int nth = script.one_of({3, 5, 9}); nth > 0; --nth) script.servers[fmt::format("s{}", nth)] = " behind=edge";
  const bool refusing = script.chance(30);
  script.expect(refusing ? "connect_failure" : "http_error", two_probes, "says=edge.example");
  script.at(script.fault_at, refusing ? "edge set network=refusing" : "edge set status=502");
  script.repair({"edge set network=up status=200"}, two_probes);
}

void api_key_refused(Script& script) {
  script.credential += " type=api_key opaque=true via=nothing";
  script.expect("auth_rejected", one_probe);
  script.at(script.fault_at, "search set takes_opaque_tokens=false");
  script.repair({"search set takes_opaque_tokens=true"}, two_probes);
}

void open_server(Script& script) {
  const bool audited = script.chance(40);
  script.target += audited ? " audit_interval=10m" : " expect_auth=true";
  const Duration within = audited ? 10min + one_probe : two_probes;
  const std::string flaw = audited ? "takes_unsigned_tokens" : "guarded";
  script.expect("auth_not_enforced", within);
  script.at(script.fault_at, fmt::format("search set {}={}", flaw, audited));
  // Being throttled shows nothing, so it must not end the incident.
  if (script.chance(50)) script.at(script.repair_at - 3min, "search set anonymous_status=429");
  script.repair({fmt::format("search set {}={} anonymous_status=0", flaw, !audited)}, within);
}

void unreadable_header(Script& script) {
  script.declarations.emplace_back("file team search");
  script.target += " expect_auth=true headers.X-Team_file=team";
  script.expect("probe_not_sent", two_probes);
  script.at(script.fault_at, "monitor file team");
  script.repair({"monitor file team search", "monitor reload"}, two_probes);
}

void certificate_nears_expiry(Script& script) {
  script.servers["search"] += " certificate_left=" + span(14 * one_day + script.fault_at);
  script.expect("certificate_expiring", one_probe);
  script.repair({"search set certificate_left=60d"}, one_probe);
}

void changed_tools(Script& script) {
  script.expect("tools_changed", two_probes);
  script.repair_at = script.fault_at;
  script.at(script.fault_at, "search set tools=search,delete");
  script.repair({}, 2 * two_probes);
}

void failing_tool(Script& script, const char* cause, const std::string& fault, const std::string& mend) {
  script.target += " call.tool=search call.expect_text=pong";
  break_server(script, cause, two_probes, fault, mend);
}

}  // namespace

std::vector<Fault> server_faults() {
  constexpr int alone = Fault::server;
  constexpr int also_second = Fault::server | Fault::second;
  return {
      {"broken_replica", alone, broken_replica},
      {"failing_replica", alone, failing_replica},
      {"clock_behind", alone, clock_behind},
      {"age_limit", alone | Fault::words, age_limit},
      {"wrong_keys_from_the_start", alone | Fault::words, wrong_keys_from_the_start},
      {"gateway_down", Fault::nothing, gateway_down},
      {"api_key_refused", alone | Fault::credential, api_key_refused},
      {"open_server", alone, open_server},
      {"unreadable_header", alone | Fault::running_monitor, unreadable_header},
      {"certificate_nears_expiry", alone, certificate_nears_expiry},
      {"changed_tools", alone, changed_tools},
      {"clock_ahead", alone,
       [](Script& script) { break_server(script, "clock_skew", one_probe, "clock_ahead=5h", "clock_ahead=0s"); }},
      {"wrong_audience", also_second | Fault::words,
       [](Script& script) { break_by(script, "claims_mismatch", one_probe, "wrong_audience"); }},
      {"new_scope", also_second | Fault::words,
       [](Script& script) { break_server(script, "insufficient_scope", one_probe, "scope=admin", "scope=read"); }},
      {"other_algorithm", alone | Fault::words,
       [](Script& script) {
         break_server(script, "algorithm_rejected", one_probe, "algorithm=RS256", "algorithm=EdDSA");
       }},
      {"broken_verifier", also_second | Fault::issuer,
       [](Script& script) { break_by(script, "verifier_failure", one_probe, "verifier_broken"); }},
      {"header_dropped", alone | Fault::words,
       [](Script& script) { break_by(script, "auth_rejected", one_probe, "drops_header"); }},
      {"firewall", also_second, [](Script& script) { break_by(script, "request_blocked", two_probes, "firewall"); }},
      {"no_dns", also_second,
       [](Script& script) { break_server(script, "dns_failure", two_probes, "network=no-dns", "network=up"); }},
      {"refusing", also_second,
       [](Script& script) { break_server(script, "connect_failure", two_probes, "network=refusing", "network=up"); }},
      {"bad_tls", alone,
       [](Script& script) { break_server(script, "tls_failure", two_probes, "network=bad-tls", "network=up"); }},
      {"hanging", also_second,
       [](Script& script) { break_server(script, "timeout", two_probes, "network=hanging", "network=up"); }},
      {"bad_gateway", also_second,
       [](Script& script) { break_server(script, "http_error", two_probes, "status=502", "status=200"); }},
      {"throttling", also_second,
       [](Script& script) {
         script.chance(50) ? break_by(script, "rate_limited", two_probes, "throttles_with_403")
                           : break_server(script, "rate_limited", two_probes, "status=429", "status=200");
       }},
      {"web_page", alone, [](Script& script) { break_by(script, "protocol_error", two_probes, "serves_html"); }},
      {"failing_tool", alone,
       [](Script& script) { failing_tool(script, "tool_failure", "tool_fails=true", "tool_fails=false"); }},
      {"wrong_result", alone,
       [](Script& script) { failing_tool(script, "assertion_failed", "tool_result=nothing", "tool_result=pong"); }},
  };
}

}  // namespace mcpcanary::sim
