#include "tests/sim/worlds/script.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace mcpcanary::sim {

std::string span(Duration duration) {
  const auto minutes = duration / 1min;
  const Duration rest = duration % 1min;
  return (minutes > 0 ? fmt::format("{}m", minutes) : "") +
         (rest > 0s || minutes == 0 ? fmt::format("{}s", in_seconds(rest)) : "");
}

void Script::expect(const std::string& expected, Duration within, const std::string& more) {
  cause = expected;
  at(fault_at, fmt::format("expect {} within={} {}", cause, span(within), more));
  // Long enough to be seen even if the monitor crashes at the last moment and has to count again.
  repair_at = fault_at + within + std::min<Duration>(within, 12min) + between(4min, 12min);
}

void Script::repair(std::initializer_list<std::string> repairs, Duration ends_within) {
  for (const std::string& step : repairs) at(repair_at, step);
  at(repair_at, fmt::format("expect end of={} within={}", cause, span(ends_within)));
  end = std::max<Duration>(end, repair_at + ends_within + 15min);
}

void Script::switch_key(Duration when) {
  at(std::max<Duration>(when - between(11min, 13min), 0s), "auth publish N");
  at(when, "auth sign N");
}

void Script::set_everywhere(Duration when, const std::string& options) {
  for (const auto& server : servers) at(when, server.first + " set " + options);
}

std::string Script::text() {
  std::vector<std::string> lines = first_declarations;
  lines.push_back(fmt::format("issuer auth lifetime={}{}", span(lifetime), issuer));
  lines.push_back("credential main from=auth" + credential + key_policy);
  for (const auto& [name, options] : servers) {
    lines.push_back(fmt::format("server {} trusts=auth{}", name, options));
    // That credential may name the same JWKS in another way.
    const bool other = name == "docs" && second_credential;
    if (other)
      lines.push_back(fmt::format("credential other from=auth via={}{}", one_of({"issuer", "addresses"}), key_policy));
    lines.push_back(
        fmt::format("target {} credential={}{}", name, other ? "other" : "main", name == "search" ? target : ""));
  }
  lines.insert(lines.end(), declarations.begin(), declarations.end());
  at(end, "end");
  std::stable_sort(steps.begin(), steps.end(),
                   [](const auto& one, const auto& other) { return one.first < other.first; });
  for (const auto& [time, step] : steps) lines.push_back(fmt::format("{:<14}{}", span(time), trim(step)));
  return join(lines, "\n") + "\n";
}

}  // namespace mcpcanary::sim
