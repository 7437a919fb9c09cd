#include "base/clock.hpp"

namespace mcpcanary {
namespace {

thread_local VirtualClock* virtual_clock = nullptr;

}  // namespace

Time wall_now() {
  if (virtual_clock != nullptr) return virtual_clock->now().wall;
  return std::chrono::time_point_cast<Duration>(std::chrono::system_clock::now());
}

Instant steady_now() {
  return virtual_clock != nullptr ? virtual_clock->now().steady : std::chrono::steady_clock::now();
}

VirtualClock::VirtualClock(Time start, std::uint64_t seed)
    : wall_start_(start - std::chrono::floor<Duration>(now_.time_since_epoch())), random_(seed) {
  virtual_clock = this;
}

VirtualClock::~VirtualClock() { virtual_clock = nullptr; }

VirtualClock* VirtualClock::current() { return virtual_clock; }

bool VirtualClock::run_next(Instant limit) {
  if (due_.empty() || due_.begin()->first > limit) {
    now_ = std::max(now_, limit);
    return false;
  }
  const auto next = due_.extract(due_.begin());
  now_ = next.key();
  next.mapped()();
  return true;
}

}  // namespace mcpcanary
