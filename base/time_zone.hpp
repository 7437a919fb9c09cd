#pragma once

#include <cctz/time_zone.h>

#include "base/time.hpp"

namespace mcpcanary {

/// A zone of the system's tz database. The default one is UTC.
class TimeZone {
 public:
  /// By a name such as "Europe/Berlin".
  static Result<TimeZone> find(const std::string& name);

  /// The date that its clocks show.
  std::chrono::local_days day_of(Time time) const;
  /// When its clocks show this time of day. For one that they skip it is when they jump, and for one that they show
  /// twice it is the first.
  Time time_on(std::chrono::local_days day, Duration after_midnight) const;

 private:
  cctz::time_zone zone_;
};

}  // namespace mcpcanary
