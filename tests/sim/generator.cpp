#include "tests/sim/generator.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace mcpcanary::sim {
namespace {

/// Ends with the removal of key A, once no token of it can be left.
void add_timed_rotation(Script& script, Duration start, Duration grace) {
  const Duration switched = start + script.between(11min, 15min);
  script.at(start, "auth publish B");
  script.at(switched, "auth sign B");
  script.at(switched + grace + script.between(1s, 5min), "auth remove A");
}

void add_gated_rotation(Script& script, Duration start) {
  script.at(start, "auth publish B");
  script.at(start, "when can-sign B 0s auth sign B");
  script.at(start, "when can-remove A 0s auth remove A");
}

/// The target moves to another server, with another credential, while a probe is under way that the old one refuses.
void add_move(Script& script, Duration when) {
  script.declarations.insert(
      script.declarations.end(),
      {"server old trusts=auth", "server new trusts=auth",
       "credential first from=auth resource=none" + script.key_policy,
       "credential second from=auth resource=none" + script.key_policy, "target moving server=old credential=first"});
  script.at(when, "when asked old 0s auth revoke first");
  script.at(when, "when asked old 0s old set introspects=true");
  script.at(when, fmt::format("when asked old {} monitor target moving server=new credential=second",
                              span(script.between(1ms, 200ms))));
}

void add_passing_trouble(Script& script, Duration end) {
  const Duration server_fails = script.between(1min, end - 5min);
  script.at(server_fails,
            fmt::format("billing set {}", script.one_of({"status=502", "status=429", "network=refusing"})));
  script.at(server_fails + script.between(1s, 50s), "billing set status=200 network=up");
  const Duration jwks_fails = script.between(1min, end - 5min);
  script.at(jwks_fails, "auth set jwks_status=503");
  script.at(jwks_fails + script.between(1s, 5s), "auth set jwks_status=200");
}

void add_edits(Script& script, Duration end) {
  const auto some_time = [&] { return script.between(1min, end - 5min); };
  if (script.chance(40)) script.at(some_time(), "monitor credential main scopes=[\"read\",\"write\"]");
  if (script.chance(40))
    script.at(some_time(),
              "monitor credential main via=" + std::string(script.one_of({"issuer", "both", "addresses"})));
  if (script.chance(40)) add_move(script, some_time());
  if (script.chance(40)) {
    const Duration left = some_time();
    script.at(left, "monitor drop search");
    script.at(left + script.between(1s, 2min), "monitor restore search");
  }
}

/// Gives the end of the story.
Duration write_healthy(Script& script) {
  const Duration grace = script.lifetime + script.between(0s, 10min);
  const Duration start = script.between(1min, 10min);
  Duration end = 45min;
  if (const int kind = static_cast<int>(script.random() % 3); kind > 0) {
    end = start + 25min + grace + script.lifetime / 2;
    if (kind == 1 || script.chance(50)) script.key_policy = " grace_period=" + span(grace);
    if (kind == 1) {
      add_gated_rotation(script, start);
      // The gates must not be safe by always saying no.
      script.at(end, "check key A in_time");
    } else {
      add_timed_rotation(script, start, grace);
    }
  }
  if (script.chance(50)) add_passing_trouble(script, end);
  add_edits(script, end);
  return end;
}

Duration write_faulty(Script& script, const Fault& fault) {
  script.fault_at = script.between(15min, 40min);
  const bool takes_issuer = (fault.needs & (Fault::issuer | Fault::credential)) != 0;
  if (!takes_issuer && script.chance(40)) {
    // A correct rotation, which may be at any stage when the fault begins. Key A stays for the rest of the story.
    const Duration start = script.between(1min, 40min);
    script.at(start, "auth publish B");
    script.at(start + script.between(11min, 15min), "auth sign B");
  }
  fault.write(script);
  Duration end = script.repair_at + 25min;
  if ((fault.needs & Fault::credential) != 0)
    end = std::max(end, script.repair_at + std::min<Duration>(script.lifetime, 2h) / 2 + 5min);
  return end;
}

void add_harmless_changes(Script& script, Duration end) {
  const auto some_time = [&] { return script.between(10s, end - 5min); };
  if (script.chance(30)) {
    const Duration added = some_time();
    script.at(added, "auth publish unused");
    script.at(added + script.between(1s, 4min), "auth remove unused");
  }
  if (script.chance(30)) script.at(some_time(), "billing set tools=fetch,search");
  if (script.chance(30)) script.at(some_time(), "monitor target search labels.team=search");
  if (script.chance(30)) script.at(some_time(), "monitor credential main leeway=30s");
}

void add_restart(Script& script, Duration end) {
  const std::string downtime = " for=" + span(script.between(1s, 3min)) + script.crash;
  if (script.chance(25)) {
    script.at(script.between(10s, end - 10min), "monitor " + std::string(script.one_of({"crash", "stop"})) + downtime);
  } else if (script.chance(40)) {
    // At the worst moments: amid the probes that find the fault or its repair, or amid the alerts.
    const Duration from =
        script.fault_at == 0s ? script.between(10s, end - 10min) : script.one_of({script.fault_at, script.repair_at});
    const char* host = script.one_of({"search", "auth", "pager", "pager"});
    const Duration delay = script.between(0ms, host == std::string_view("pager") ? 90ms : 900ms);
    script.at(from, fmt::format("when asked {} {} monitor crash{}", host, span(delay), downtime));
  }
}

void add_dead_receiver(Script& script, Duration end) {
  if (script.chance(50)) {
    script.declarations.emplace_back("receiver chat");
    const Duration died = script.between(0s, end - 10min);
    script.at(died, "chat set " + std::string(script.one_of({"network=refusing", "network=hanging", "status=503"})));
    script.at(script.between(died, end - 6min), "chat set network=up status=200");
  }
}

void choose_peers(Script& script, int needs) {
  script.lifetime = script.one_of<Duration>({20min, 30min, 1h, 1h});
  script.servers = {"search", "billing"};
  if (script.chance(40)) script.servers.emplace_back("docs");
  if ((needs & Fault::issuer) == 0 && script.chance(30)) script.issuer += " cache=" + span(script.between(1s, 1min));
  if ((needs & Fault::words) == 0 && script.chance(30)) script.server += " empty_refusals=true";
  if ((needs & Fault::credential) != 0) return;
  if (script.chance(25)) script.credential += " type=refresh_token";
  if (script.chance(40)) script.credential += " resource=none";
  if (script.chance(30)) script.credential += " via=" + std::string(script.one_of({"both", "addresses"}));
}

std::string text_of(Script& script, Duration end) {
  std::vector<std::string> lines = {fmt::format("issuer auth lifetime={}{}", span(script.lifetime), script.issuer),
                                    "credential main from=auth" + script.credential + script.key_policy};
  for (const std::string& name : script.servers) {
    const bool faulty = name == "search";
    lines.push_back(
        fmt::format("server {} trusts=auth{}", name, faulty ? script.server : script.one_of({"", " replicas=2"})));
    // The third has a credential of its own, which may name the same JWKS in another way.
    if (name == "docs")
      lines.push_back(fmt::format("credential other from=auth via={}{}", script.one_of({"issuer", "addresses"}),
                                  script.key_policy));
    lines.push_back(
        fmt::format("target {} credential={}{}", name, name == "docs" ? "other" : "main", faulty ? script.target : ""));
  }
  lines.insert(lines.end(), script.declarations.begin(), script.declarations.end());
  script.at(end, "end");
  std::stable_sort(script.steps.begin(), script.steps.end(),
                   [](const auto& one, const auto& other) { return one.first < other.first; });
  for (const auto& [time, step] : script.steps) lines.push_back(fmt::format("{:<14}{}", span(time), trim(step)));
  return join(lines, "\n") + "\n";
}

}  // namespace

std::string span(Duration duration) {
  const auto minutes = duration / 1min;
  const Duration rest = duration % 1min;
  return (minutes > 0 ? fmt::format("{}m", minutes) : "") +
         (rest > 0s || minutes == 0 ? fmt::format("{}s", in_seconds(rest)) : "");
}

Generated generate(std::uint64_t seed) {
  // Seeds take the faults in turn, so that any fifty in a row have them all.
  constexpr std::size_t healthy_worlds = 13;
  const std::size_t turn = seed % (faults().size() + healthy_worlds);
  const Fault* fault = turn < faults().size() ? &faults()[turn] : nullptr;
  Script script(seed);
  choose_peers(script, fault == nullptr ? Fault::nothing : fault->needs);
  const Duration end = fault == nullptr ? write_healthy(script) : write_faulty(script, *fault);
  add_harmless_changes(script, end);
  if (fault == nullptr || (fault->needs & Fault::running_monitor) == 0) add_restart(script, end);
  add_dead_receiver(script, end);
  return {fault == nullptr ? "healthy" : fault->name, text_of(script, end)};
}

}  // namespace mcpcanary::sim
