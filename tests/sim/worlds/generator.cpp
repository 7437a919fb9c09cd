// Draws what a world has, how it is configured, and how many faults it gets.

#include "tests/sim/worlds/script.hpp"

namespace mcpcanary::sim {
namespace {

std::string credential_for(const std::string& issuer) { return issuer == "auth" ? "main" : issuer + "_client"; }

void add_issuer(Script& script, const std::string& name) {
  const auto lifetime = script.one_of<Duration>({5min, 15min, 30min, 1h, 1h, name == "auth" ? 1h : 8h});
  if (name == "auth") script.lifetime = lifetime;
  script.declare("issuer", name,
                 {"lifetime=" + span(lifetime), script.chance(30) ? "cache=" + span(script.scale(10s, 10min)) : "",
                  script.maybe(15, "advertises_pkce=false"), script.maybe(name == "auth" ? 0 : 30, "opaque=true")});
  script.declare(
      "credential", credential_for(name),
      {"from=" + name, "grace_period=" + span(lifetime + script.between(0s, 10min)),
       script.maybe(20, "type=refresh_token"), script.maybe(40, "resource=none"),
       script.maybe(20, "check_token_endpoint=true"), script.one_of({"", "", "", "via=both", "via=addresses"})});
}

void add_server(Script& script, const std::string& name, const std::string& place) {
  const std::string issuer = name == "search" ? "auth" : script.one_of(script.names("issuer"));
  const bool introspects = script.option("issuer", issuer, "opaque") == "true" || script.chance(10);
  script.declare("server", name,
                 {"trusts=" + issuer, place, "new_users=true patience=" + span(script.between(2min, 10min)),
                  fmt::format("replicas={}", script.one_of({1, 2, 2, 3, 4})), script.maybe(80, "random_balancer=true"),
                  script.maybe(15, "open_greeting=true"),
                  script.one_of({"key_cache=1m", "key_cache=5m", "key_cache=10m", "key_cache=10m", "key_cache=1h"}),
                  script.maybe(25, "refreshes_on_schedule=true"), introspects ? "introspects=true" : "",
                  script.maybe(10, "expiry_margin=60s"), script.maybe(15, "bans=true"),
                  script.one_of({"", "", "legacy=true", "modern=false legacy=true",
                                 "modern=false legacy=true local_sessions=true affinity=session"}),
                  script.one_of({"", "", "", "", "empty_refusals=true", "empty_refusals=true", "redirects=true"})});
  script.declare("target", name,
                 {"credential=" + credential_for(issuer), script.maybe(50, "call.tool=search call.expect_text=pong")});
  // Only a 401 starts a sign-in, and a gateway counts nothing else as a refusal.
  if (script.option("server", name, "redirects") == "true") return;
  script.declare("target", name, {script.one_of({"", "sign_in=true", "sign_in.register=true"})});
  if (!script.chance(25)) return;
  script.declare("prometheus", "metrics", {script.one_of({"scrape_interval=15s", "scrape_interval=30s"})});
  script.declare("target", name, {"traffic.preset=traefik traffic.match.service=" + name});
  script.declare("server", name,
                 {fmt::format("requests={}", script.scale(10, 1200)), fmt::format("anonymous={}", script.scale(1, 75)),
                  "peak_at=" + span(script.between(0s, one_day))});
}

void add_hosts(Script& script) {
  add_issuer(script, "auth");
  if (script.chance(30)) add_issuer(script, "partner");
  if (script.chance(10)) add_issuer(script, "staff");
  add_server(script, "search", "");
  if (script.chance(70)) add_server(script, "billing", "");
  const std::string shared = script.one_of({"", "", "", "", "gateway", "address"});
  if (shared.empty()) return;
  script.declare(shared, shared == "gateway" ? "edge" : "cluster");
  for (int nth = 2 + script.below(5); nth > 0; --nth)
    add_server(script, fmt::format("app{}", nth), shared == "gateway" ? "behind=edge" : "at=cluster");
  if (shared == "address" && script.chance(30)) script.declare("issuer", "auth", {"at=cluster"});
}

/// The monitor has a hard life in every world: it is edited, stopped and killed, and one of its receivers dies.
void add_operations(Script& script) {
  const auto some_time = [&] { return script.between(10s, script.end - 10min); };
  for (const char* edit : {"monitor target search labels.team=search", "monitor credential main leeway=30s",
                           R"(monitor credential main scopes=["read","write"])", "monitor credential main via=both"}) {
    if (script.chance(15)) script.at(some_time(), {edit});
  }
  const Duration restart = some_time();
  const std::string downtime = "for=" + span(script.scale(1s, 3min));
  if (script.chance(20)) {
    script.at(restart, {"monitor", script.one_of({"crash", "stop"}), downtime});
  } else if (script.chance(30)) {
    // These are the worst moments: amid a probe, a mint or an alert.
    script.at(restart, {"when", script.one_of({"asked search", "asked auth", "refreshing auth", "asked pager"}),
                        span(script.scale(5ms, 900ms)), "monitor crash", downtime});
  }
  if (!script.chance(40)) return;
  script.declare("receiver", "chat");
  const Duration died = some_time();
  script.at(died, {"chat fail", script.one_of({"refusing", "hanging", "503"}), "for=" + span(script.scale(1min, 2h))});
}

}  // namespace

std::string generate(std::uint64_t seed) {
  Script script(seed);
  add_hosts(script);
  const std::string proxy = script.maybe(20, "proxy=http://proxy.example:3128");
  for (const char* kind : {"target", "credential"}) {
    for (const std::string& name : script.names(kind)) script.declare(kind, name, {proxy});
  }
  if (script.chance(30)) script.declare("credential", "main", {"min_prepublish=1h"});
  if (script.chance(20)) add_gated_rotation(script);
  const int faults = script.one_of({0, 1, 1, 2});
  script.declare("seed", std::to_string(seed), {faults == 0 ? "composed=noise" : "composed=faults"});
  Duration from = script.between(20min, 40min);
  for (int nth = 0; nth < faults; ++nth) {
    const Duration lasts = add_fault(script, from);
    // The second begins shortly before the first, or while that lasts.
    from += script.between(-5min, lasts);
  }
  add_noise(script);
  add_operations(script);
  // Whatever else breaks, these two must not add pages of their own.
  for (const std::string& name : script.names("target")) {
    if (script.chance(10)) script.declare("target", name, {"contract=contract.json"});
    if (script.chance(10) && script.option("target", name, "checks").empty())
      script.declare("target", name, {script.one_of({"checks=1m", "checks=5m"})});
  }
  // A team's typing error must not hide an outage of its server, also when the monitor restarts meanwhile.
  if (script.chance(10)) {
    script.declare("target", "search", {"team_file=true"});
    const Duration broken = script.between(10s, 40min);
    script.at(broken, {"monitor break-file"});
    script.at(script.between(broken + 1s, script.end - 10min), {"monitor mend-file"});
  }
  return script.text();
}

}  // namespace mcpcanary::sim
