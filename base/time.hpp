#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <string_view>

#include "base/result.hpp"

namespace mcpcanary {

using namespace std::chrono_literals;

using Duration = std::chrono::milliseconds;
/// Wall time, for token validity and history.
using Time = std::chrono::sys_time<Duration>;
/// Monotonic time, for deadlines and schedules.
using Instant = std::chrono::steady_clock::time_point;

inline constexpr Duration one_day = 24h;
/// For what has never happened. `Instant()` is the machine's boot, which may be only moments ago.
inline constexpr Instant long_ago{-36'500 * one_day};

/// One reading of both clocks.
struct Moment {
  Time wall;
  Instant steady;
};

/// It leaves out `until` itself.
struct Period {
  Time since;
  Time until;

  Duration length() const { return until - since; }
  bool operator==(const Period&) const = default;
};

/// Clamps to the years 1970 to 9999, so that any number from outside gives a usable time.
Time from_unix(double seconds);
inline std::int64_t unix_seconds(Time time) {
  return std::chrono::floor<std::chrono::seconds>(time.time_since_epoch()).count();
}

template <class Rep, class Unit>
double in_seconds(std::chrono::duration<Rep, Unit> duration) {
  return std::chrono::duration<double>(duration).count();
}

/// "2026-01-05T14:02:11.250Z"
std::string rfc3339(Time time);
/// "2026-01-05 14:02:11 UTC"
std::string date_and_time(Time time);
/// "14:02:11 UTC", with the date unless it is the same day as `now`.
std::string clock_time(Time time, Time now);
/// "12 s", "5 min", "2 h 30 min"
std::string in_words(Duration duration);
/// As `parse_duration` reads it, in the largest unit that is exact: "90m".
std::string duration_text(Duration duration);

/// Reads an RFC 3339 time, or a bare date as its midnight in UTC.
Result<Time> parse_time(std::string_view text);
/// Reads "90s", "1.5h" and sums such as "1h30m".
Result<Duration> parse_duration(std::string_view text);

/// `first`, doubled `times` times, but no more than `most`.
Duration doubled(Duration first, int times, Duration most);

}  // namespace mcpcanary
