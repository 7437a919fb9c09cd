// Composes a fault from a part, a way to fail, a share, a duration and a lag. Nothing here says what the monitor should
// make of it.

#include "tests/sim/worlds/script.hpp"

namespace mcpcanary::sim {
namespace {

const std::string network_ways = "refusing reset hanging no-dns bad-tls ";
const std::string http_ways = "500 502 503 404 429 firewall web-page ";
const std::string server_ways = network_ways + http_ways +
                                "throttling broken-verifier dropped-header wrong-audience new-scope other-algorithm"
                                " wrong-keys lost-session bad-list null-error empty-list tool-error wrong-result"
                                " new-argument second-tool-error";

struct Part {
  /// How often it is drawn, among those that the world has.
  int weight;
  std::string kind;
  /// Choices of an option for the `fail` step.
  std::vector<std::string> where;
  std::string ways;
};

const std::vector<Part> breakable_parts = {
    {8, "server", {""}, server_ways},
    {6, "server", {"of=replicas"}, server_ways},
    {1, "server", {"part=metadata"}, http_ways},
    {1, "server", {"part=users"}, "broken-verifier"},
    {40, "gateway", {""}, network_ways + http_ways},
    {40, "address", {""}, "refusing reset hanging"},
    {5, "issuer", {"", "", "part=servers"}, network_ways + http_ways},
    {6,
     "issuer",
     {"part=jwks", "part=token", "part=login", "part=token,login", "part=metadata", "part=introspection"},
     http_ways + "hanging"},
    {2, "monitor", {""}, "refusing reset hanging no-dns"}};

/// A wrong setting or a wrong use of keys, which has no share.
struct Change {
  std::string begin;
  std::string repair;
  /// Steps at the start of the story that make it matter, and that an operator would watch for it with.
  std::string setup = {};
  bool takes_keys = true;
};

const std::string pinned_sessions =
    "search set replicas=3 modern=false legacy=true local_sessions=true affinity=session";

const std::vector<Change> wrong_changes = {
    {"auth roll N over=5m", ""},
    {"auth set replica_lacks=A", "auth set replica_lacks=", "auth set replicas=3"},
    {"auth remove A; auth publish A N; auth sign A N", "auth remove A N; auth publish A; auth publish N; auth sign N"},
    {"auth remove A", "auth publish A"},
    {"auth sign A; auth remove U", "auth publish U", "auth set users_key=U"},
    {"auth sign N", "search set cache_frozen=false",
     "search set cache_frozen=true; when asked search 1m auth publish N"},
    {"auth sign N; auth leak A; monitor compromised A", "auth remove A", "auth publish N"},
    {"auth set shared_secret=two", "", "auth set shared_secret=one"},
    {"auth set iss_suffix=/v2", "auth set iss_suffix=", "", false},
    {"auth set token_path=/old/token", "auth set token_path=/token", "", false},
    {"auth forget", "", "monitor target search sign_in= sign_in.register=true", false},
    {"auth set disabled_clients=main", "auth set disabled_clients=", "", false},
    {"auth set challenges_monitor=true", "auth set challenges_monitor=false", "", false},
    {"auth set groups=500", "auth set groups=0", "", false},
    {"auth set null_scope=true", "auth set null_scope=false", "", false},
    {"search set stream_breaks=true", "search set stream_breaks=false", "search set modern=false legacy=true", false},
    {"search set keeps_token=true", "search set keeps_token=false", "search set modern=false legacy=true", false},
    {"search set clock_ahead=5h", "search set clock_ahead=0s", "", false},
    {"search set clock_behind=8s", "search set clock_behind=0s", "", false},
    {"search set max_age=10m", "search set max_age=0s", "", false},
    {"search set wrong_resource=true", "search set wrong_resource=false", "", false},
    {"search set junk=1200", "search set junk=0", "", false},
    {"search set legacy=false", "search set legacy=true", "search set modern=true legacy=true", false},
    {"search set guarded=false", "search set guarded=true",
     "search set bans=false; monitor target search expect_auth=true", false},
    {"search set affinity=nothing", "search set affinity=session", pinned_sessions, false},
    {"search set affinity=cookie", "search set affinity=session", pinned_sessions, false}};

void break_a_part(Script& script, Duration from, Duration lasts, Duration lag) {
  std::vector<const Part*> choices;
  for (const Part& part : breakable_parts) {
    if (part.kind == "monitor" || !script.names(part.kind).empty()) choices.insert(choices.end(), part.weight, &part);
  }
  const Part& part = *script.one_of(choices);
  const std::string host = part.kind == "monitor" ? part.kind : script.one_of(script.names(part.kind));
  const std::string way = script.one_of(split(part.ways, " "));
  std::string where = script.one_of(part.where);
  std::int64_t percent = script.chance(50) ? 100 : script.scale(1, 99);
  if (where == "of=replicas") {
    const int replicas = script.one_of({2, 3, 4, 10});
    script.declare("server", host, {fmt::format("replicas={}", replicas)});
    percent = 100 * (1 + script.below(replicas / 2)) / replicas;
  } else if (script.chance(50) || way == "refusing") {
    where += " of=connections";
  }
  if (host == "monitor" && !script.option("credential", "main", "proxy").empty()) where += " part=proxy";
  if (way == "tool-error" || way == "wrong-result")
    script.declare("target", host, {"call.tool=search call.expect_text=pong"});
  if (way == "new-argument") script.declare("target", host, {"contract=contract.json"});
  if (way == "second-tool-error") script.declare("target", host, {"checks=1m"});
  if (way == "lost-session") script.declare("server", host, {"modern=false legacy=true"});
  if (contains(where, "introspection")) script.declare("server", "search", {"introspects=true"});
  script.at(from, {host, "fail", way, where, fmt::format("share={}% for={} lag={}", percent, span(lasts), span(lag))});
}

/// The repair takes `lag` longer to reach one server.
void make_a_wrong_change(Script& script, Duration from, Duration lasts, Duration lag) {
  std::vector<Change> choices = wrong_changes;
  std::erase_if(choices, [&](const Change& change) { return change.takes_keys && script.keys_taken; });
  const Change change = script.one_of(choices);
  script.at(0s, {change.setup});
  script.at(from, {change.begin});
  script.at(from + lasts, {change.repair});
  if (!change.takes_keys) return;
  script.keys_taken = true;
  script.at(from + lasts, {"search set cache_frozen=true"});
  script.at(from + lasts + lag, {"search set cache_frozen=false"});
  script.last_until(from + script.lifetime + 15min);
}

/// Each of the two waits of a rotation may be anything from none to plenty, and the first may be less than none.
void rotate_by_the_clock(Script& script, Duration from, Duration lasts) {
  script.keys_taken = true;
  const Duration lead = script.one_of<Duration>({-lasts, 0s, script.between(0s, 15min), 15min, 15min});
  const Duration grace = script.chance(30) ? 0s : script.between(0s, 2 * script.lifetime);
  script.at(from - lead, {"auth publish N"});
  script.at(from, {"auth sign N"});
  script.at(from + grace, {"auth remove A"});
  if (grace < script.lifetime && script.chance(50)) script.at(from + grace + lasts, {"auth publish A"});
  script.last_until(from + std::max(grace, script.lifetime) + 15min);
}

}  // namespace

Duration add_fault(Script& script, Duration from) {
  const Duration lasts = script.scale(10s, 3h);
  const Duration lag = script.chance(30) ? script.scale(10s, 10min) : 0s;
  if (script.chance(70)) {
    break_a_part(script, from, lasts, lag);
  } else if (script.keys_taken || script.chance(60)) {
    make_a_wrong_change(script, from, lasts, lag);
  } else {
    rotate_by_the_clock(script, from, lasts);
  }
  script.last_until(from + lasts + lag + 20min);
  return lasts;
}

}  // namespace mcpcanary::sim
