#include "daemon/watch/clock_watch.hpp"

#include <spdlog/spdlog.h>

namespace mcpcanary {
namespace {

constexpr Duration check_period = 250ms;
constexpr Duration stall = 1s;
constexpr Duration least_step = 2s;

}  // namespace

ClockWatch::ClockWatch(Loop& loop, std::function<void(Duration)> on_step_back)
    : on_step_back_(std::move(on_step_back)), ticker_(loop) {
  ticker_.repeat(check_period, [this] { check(); });
}

bool ClockWatch::disturbed_since(Instant start) const {
  return disturbed_at_ > start || steady_now() - checked_at_ > stall;
}

void ClockWatch::check() {
  const Instant now = steady_now();
  const Time wall = wall_now();
  const auto passed = std::chrono::round<Duration>(now - std::exchange(checked_at_, now));
  const Duration step = wall - std::exchange(wall_then_, wall) - passed;
  lag_ = std::max(passed - check_period, lag_ * 9 / 10);
  if (passed > stall) disturbed_at_ = now;
  if (std::chrono::abs(step) < least_step) return;
  disturbed_at_ = now;
  spdlog::warn("the clock jumped {} by {}", step > 0s ? "forward" : "back", in_words(step));
  // A jump forward only makes tokens look older, which after a suspend is true. The correlator discounts it for keys.
  if (step < 0s) on_step_back_(step);
}

}  // namespace mcpcanary
