#include "base/time_zone.hpp"

#include "base/text.hpp"

namespace mcpcanary {

Result<TimeZone> TimeZone::find(const std::string& name) {
  TimeZone found;
  // The library would also open a path, and "localtime" means something else on every machine.
  const bool is_name = !name.empty() && std::isupper(static_cast<unsigned char>(name[0])) != 0 && !contains(name, ".");
  if (is_name && cctz::load_time_zone(name, &found.zone_)) return found;
  return fail("'{}' is not a time zone that this machine's tzdata has, such as Europe/Berlin", printable(name, 80));
}

std::chrono::local_days TimeZone::day_of(Time time) const {
  return std::chrono::local_days(std::chrono::days(cctz::civil_day(cctz::convert(time, zone_)) - cctz::civil_day()));
}

Time TimeZone::time_on(std::chrono::local_days day, Duration after_midnight) const {
  const auto since_1970 = std::chrono::floor<std::chrono::seconds>(day.time_since_epoch() + after_midnight);
  return cctz::convert(cctz::civil_second() + since_1970.count(), zone_);
}

}  // namespace mcpcanary
