#pragma once

#include "config/settings.hpp"

// When maintenance windows are open, and for which targets. No I/O.
namespace mcpcanary {

/// Those that overlap the period, oldest first and at their full length. Any that touch are one.
std::vector<Period> openings_of(const MaintenanceWindow& window, Period period);
inline bool in_window(const MaintenanceWindow& window, Time now) {
  return !openings_of(window, {now, now + 1ms}).empty();
}

/// A target as it is at one moment.
struct Maintained {
  const TargetSettings& target;
  std::string issuer;
  /// Why it is not up. A window that names causes is maintenance only while the target has one of them.
  std::optional<Cause> cause = {};
};

/// The same for all the windows that cover a target.
std::vector<Period> maintenance_of(const Maintained& maintained, const std::vector<MaintenanceWindow>& windows,
                                   Period period);
inline bool in_maintenance(const Maintained& maintained, const std::vector<MaintenanceWindow>& windows, Time now) {
  return !maintenance_of(maintained, windows, {now, now + 1ms}).empty();
}

}  // namespace mcpcanary
