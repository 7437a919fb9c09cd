#include "tests/sim/worlds/generator.hpp"

#include "base/text.hpp"
#include "tests/sim/worlds/script.hpp"

namespace mcpcanary::sim {
namespace {

const std::vector<Fault>& faults() {
  static const std::vector<Fault> all = [] {
    std::vector<Fault> list = key_faults();
    for (const auto& more : {issuer_faults(), server_faults(), client_faults(), gate_faults()})
      list.insert(list.end(), more.begin(), more.end());
    return list;
  }();
  return all;
}

void write_first_fault(Script& script, const Fault& fault) {
  script.fault_at = script.between(15min, 40min);
  const bool takes_issuer = (fault.needs & (Fault::issuer | Fault::credential)) != 0;
  if (!takes_issuer && script.chance(40)) {
    // A correct rotation, which may be at any stage when the fault begins. Key A stays for the rest of the story.
    const Duration start = script.between(1min, 40min);
    script.at(start, "auth publish B");
    script.at(start + script.between(12min, 15min), "auth sign B");
  }
  fault.write(script);
  if ((fault.needs & Fault::credential) != 0)
    script.end = std::max(script.end, script.repair_at + std::min<Duration>(script.lifetime, 2h) / 2 + 5min);
}

/// It begins shortly before the first, or while that lasts. Gives null for a choice that the world cannot have.
const Fault* write_second_fault(Script& script, const Fault& first) {
  std::vector<const Fault*> choices;
  for (const Fault& fault : faults()) {
    const int conflicts = (fault.needs & Fault::availability) != 0 ? Fault::availability | Fault::credential
                          : (fault.needs & Fault::issuer) != 0     ? Fault::credential
                                                                   : 0;
    if ((fault.needs & Fault::second) != 0 && (first.needs & conflicts) == 0) choices.push_back(&fault);
  }
  const Fault& second = *choices[script.random() % choices.size()];
  Script both = script;
  const bool same_server = (first.needs & Fault::server) == 0 && (second.needs & Fault::words) == 0 && both.chance(50);
  both.victim = same_server ? "search" : "billing";
  both.fault_at = both.between(std::max<Duration>(script.fault_at, 7min) - 5min,
                               std::max<Duration>(script.repair_at, script.fault_at + 2min));
  second.write(both);
  // The judge tells two faults apart by their causes.
  const auto names_it = [&](const auto& step) {
    return step.second.starts_with("expect ") && contains(step.second, both.cause);
  };
  if (std::any_of(script.steps.begin(), script.steps.end(), names_it)) return nullptr;
  both.end = std::max(both.end, script.end) + 15min;
  script = std::move(both);
  return &second;
}

void add_harmless_changes(Script& script) {
  const auto some_time = [&] { return script.between(10s, script.end - 5min); };
  if (script.chance(30)) script.at(some_time(), "billing set tools=fetch,search");
  if (script.chance(30)) script.at(some_time(), "monitor target search labels.team=search");
  if (script.chance(30)) script.at(some_time(), "monitor credential main leeway=30s");
  if (script.chance(30) && !script.keeps_keys) {
    const Duration added = some_time();
    script.at(added, "auth publish unused");
    script.at(added + script.between(1s, 4min), "auth remove unused");
  }
}

void add_restart(Script& script) {
  const std::string length = " for=" + span(script.between(1s, 3min));
  const auto downtime = [&](Duration from) {
    const bool unattended = script.unattended && from >= script.fault_at && from < script.repair_at;
    return length + (unattended ? " unattended=true" : "");
  };
  if (script.chance(25)) {
    const Duration when = script.between(10s, script.end - 10min);
    script.at(when, "monitor " + std::string(script.one_of({"crash", "stop"})) + downtime(when));
  } else if (script.chance(40)) {
    // At the worst moments: amid the probes that find the fault or its repair, or amid the alerts.
    const Duration from = script.fault_at == 0s ? script.between(10s, script.end - 10min)
                                                : script.one_of({script.fault_at, script.repair_at});
    const char* host = script.one_of({"search", "auth", "pager", "pager"});
    const Duration delay = script.between(0ms, host == std::string_view("pager") ? 90ms : 900ms);
    script.at(from, fmt::format("when asked {} {} monitor crash{}", host, span(delay), downtime(from)));
  }
}

void add_dead_receiver(Script& script) {
  if (!script.chance(50)) return;
  script.declarations.emplace_back("receiver chat");
  const Duration died = script.between(0s, script.end - 10min);
  script.at(died, "chat set " + std::string(script.one_of({"network=refusing", "network=hanging", "status=503"})));
  script.at(script.between(died, script.end - 6min), "chat set network=up status=200");
}

void choose_peers(Script& script, int needs) {
  script.lifetime = script.one_of<Duration>({20min, 30min, 1h, 1h});
  if (script.chance(40)) script.servers["docs"];
  for (auto& [name, options] : script.servers) {
    if (name != "search") options = script.one_of({"", " replicas=2"});
    if (script.chance(20)) options += " open_greeting=true";
    if (name == "billing" && script.chance(40))
      options += script.one_of({" legacy=true", " modern=false legacy=true",
                                " modern=false legacy=true local_sessions=true affinity=cookie",
                                " modern=false legacy=true discover_status=401"});
  }
  if ((needs & Fault::issuer) == 0 && script.chance(30)) script.issuer += " cache=" + span(script.between(1s, 1min));
  if ((needs & Fault::words) == 0)
    script.servers["search"] +=
        script.one_of({"", "", "", "", " empty_refusals=true", " empty_refusals=true", " redirects=true"});
  if ((needs & Fault::credential) != 0) return;
  if (script.chance(25)) script.credential += " type=refresh_token";
  if (script.chance(40)) script.credential += " resource=none";
  if (script.chance(30)) script.credential += " via=" + std::string(script.one_of({"both", "addresses"}));
}

}  // namespace

Generated generate(std::uint64_t seed) {
  // Seeds take the faults in turn. The last few of each round are the worlds with real traffic.
  constexpr std::size_t round = 90;
  static const std::vector<Fault> of_traffic = traffic_faults();
  const std::size_t place = seed % round;
  const Fault* fault = place < faults().size() ? &faults()[place] : nullptr;
  if (round - place <= of_traffic.size()) fault = &of_traffic[round - place - 1];
  Script script(seed);
  Generated world{fault == nullptr ? "healthy" : fault->name};
  choose_peers(script, fault == nullptr ? Fault::nothing : fault->needs);
  fault == nullptr ? write_healthy(script) : write_first_fault(script, *fault);
  if (const Fault* second = fault != nullptr && script.chance(50) ? write_second_fault(script, *fault) : nullptr) {
    world.kind += std::string(" and ") + second->name;
    world.overlapping = true;
  }
  add_harmless_changes(script);
  if (fault == nullptr || (fault->needs & Fault::running_monitor) == 0) add_restart(script);
  add_dead_receiver(script);
  world.text = script.text();
  return world;
}

}  // namespace mcpcanary::sim
