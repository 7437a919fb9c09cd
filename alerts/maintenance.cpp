#include "alerts/maintenance.hpp"

#include "alerts/routing.hpp"

namespace mcpcanary {
namespace {

/// `next` must not begin before the last of them.
void add_opening(std::vector<Period>& openings, Period next) {
  if (openings.empty() || openings.back().until < next.since) return openings.push_back(next);
  openings.back().until = std::max(openings.back().until, next.until);
}

}  // namespace

std::vector<Period> openings_of(const MaintenanceWindow& window, Period period) {
  std::vector<Period> openings;
  const auto last_day = window.zone.day_of(period.until);
  // A jump of the clocks can put a start off into the next day.
  for (auto day = window.zone.day_of(period.since - window.duration - 1h); day <= last_day; ++day) {
    if (!window.days[std::chrono::weekday(day).c_encoding()]) continue;
    const Time start = window.zone.time_on(day, window.start);
    if (start < period.until && start + window.duration > period.since)
      add_opening(openings, {start, start + window.duration});
  }
  return openings;
}

std::vector<Period> maintenance_of(const Maintained& maintained, const std::vector<MaintenanceWindow>& windows,
                                   Period period) {
  std::vector<Period> all;
  for (const MaintenanceWindow& window : windows) {
    if (covers(window.matcher, maintained.target, maintained.issuer, maintained.cause))
      std::ranges::copy(openings_of(window, period), std::back_inserter(all));
  }
  std::ranges::sort(all, {}, &Period::since);
  std::vector<Period> joined;
  for (const Period& opening : all) add_opening(joined, opening);
  return joined;
}

}  // namespace mcpcanary
