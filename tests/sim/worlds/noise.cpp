// What happens in production on any day. The judge does not know that it is noise, and goes by what users suffer.

#include "tests/sim/worlds/script.hpp"

namespace mcpcanary::sim {
namespace {

/// The moments, before the script's end, of something that happens about so often in a day.
std::vector<Duration> moments(Script& script, int a_day) {
  std::vector<Duration> times;
  for (Duration minute = 1min; minute < script.end; minute += 1min) {
    if (script.below(one_day / 1min) < a_day) times.push_back(minute + script.between(0s, 1min));
  }
  return times;
}

void add_steady_failures(Script& script, const std::string& host) {
  script.at(0s, {host, "fail", script.one_of({"reset", "hanging"}), script.one_of({"of=requests", "of=connections"}),
                 fmt::format("share={}%", static_cast<double>(script.scale(10, 200)) / 100)});
}

void add_noise_of_server(Script& script, const std::string& name) {
  add_steady_failures(script, name);
  if (script.chance(10))
    script.at(0s, {name, "fail extra-tool", script.one_of({"of=connections share=33%", "of=replicas share=40%"})});
  if (script.chance(10)) script.declare("server", name, {fmt::format("slow_starts={}", script.scale(2, 10))});
  if (script.chance(15)) {
    script.declare("server", name, {fmt::format("rate_limit={}", script.scale(10, 60))});
    // Others share the monitor's address, and now and then they use up its allowance.
    for (const Duration when : moments(script, 4))
      script.at(when, {name, "fail 429 part=monitor retry_after=60s", "for=" + span(script.scale(30s, 5min))});
  }
  for (const Duration deploy : moments(script, 3)) {
    script.at(deploy, {name, "fail 502 for=3m", fmt::format("share={}%;", script.scale(2, 15)), name, "flush;", name,
                       "fail lost-session for=3m share=10%;", name, "set reset_counters=true"});
  }
  if (script.option("server", name, "requests").empty()) return;
  for (const Duration batch : moments(script, 12)) {
    script.at(batch, {name, fmt::format("set batch={}", script.scale(100, 2000))});
    script.at(batch + script.between(10min, 1h), {name, "set batch=0"});
  }
}

}  // namespace

void add_noise(Script& script) {
  const auto servers = script.names("server");
  for (const std::string& name : servers) add_noise_of_server(script, name);
  for (const std::string& name : script.names("issuer")) {
    add_steady_failures(script, name);
    for (const Duration restart : moments(script, 1))
      script.at(restart, {name, "fail", script.one_of({"refusing", "503"}), "for=40s"});
  }
  for (const Duration blip : moments(script, 3))
    script.at(blip, {script.chance(50) ? "monitor" : script.one_of(servers), "fail no-dns",
                     "for=" + span(script.between(2s, 45s))});
  for (const Duration step : moments(script, 1)) {
    const std::string size = span(script.scale(3s, 10min));
    const bool forward = script.chance(50);
    script.at(step, {"monitor clock", forward ? "forward" : "back", size});
    script.at(step + script.between(1min, 1h), {"monitor clock", forward ? "back" : "forward", size});
  }
  for (const Duration added : moments(script, 1)) {
    script.at(added, {"auth publish", "unused" + span(added)});
    script.at(added + script.between(1s, 10min), {"auth remove", "unused" + span(added)});
  }
  for (const Duration trouble : moments(script, script.names("prometheus").empty() ? 0 : 2)) {
    script.at(trouble, {"metrics", script.one_of({"fail refusing", "fail hanging", "fail 503", "set answers=empty",
                                                  "set answers=partial", "set answers=nan"})});
    script.at(trouble + script.between(1min, 9min), {"metrics mend; metrics set answers=whole"});
  }
}

}  // namespace mcpcanary::sim
