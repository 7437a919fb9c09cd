#include "probes/http/freshness.hpp"

#include <map>

#include "base/text.hpp"

namespace mcpcanary::http {
namespace {

/// Zero for anything but digits.
Duration delta_seconds(std::string_view text) {
  if (text.empty() || text.find_first_not_of("0123456789") != std::string_view::npos) return 0s;
  constexpr std::int64_t most = longest_cache_life / 1s;
  return std::chrono::seconds(std::min(parse_integer(text).value_or(most), most));
}

}  // namespace

Freshness freshness_of(const Response& response) {
  std::map<std::string, Duration> directives;
  for (const std::string& directive : split(lower(response.all_headers("cache-control")), ",")) {
    const auto parts = split(directive, "=\" \t");
    if (parts.empty()) continue;
    // With a list of fields, no-cache concerns only those.
    if (parts.size() > 1 && parts[0] == "no-cache") continue;
    directives[parts[0]] = parts.size() > 1 ? delta_seconds(parts[1]) : 0s;
  }
  Freshness freshness{.age = delta_seconds(response.header("age"))};
  if (directives.contains("no-store") || directives.contains("no-cache")) return freshness;
  const Duration life = std::max(directives["max-age"], directives["s-maxage"]) + directives["stale-while-revalidate"];
  freshness.life = std::min(life, longest_cache_life);
  return freshness;
}

}  // namespace mcpcanary::http
