#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <random>

#include "base/time.hpp"

namespace mcpcanary {

Time wall_now();
Instant steady_now();
inline Moment moment_now() { return {wall_now(), steady_now()}; }

/// While one exists, this thread's clocks, timers and random ids come from it, and a Worker has no thread of its own.
/// Time passes only in `run_next`.
class VirtualClock {
 public:
  VirtualClock(Time start, std::uint64_t seed);
  VirtualClock(const VirtualClock&) = delete;
  VirtualClock& operator=(const VirtualClock&) = delete;
  ~VirtualClock();

  /// Null in real time.
  static VirtualClock* current();

  Moment now() const { return {wall_start_ + std::chrono::floor<Duration>(now_.time_since_epoch()), now_}; }
  /// Since it was made, whatever steps the wall clock has taken.
  Duration elapsed() const { return std::chrono::floor<Duration>(now_ - first); }
  /// Sets the wall clock forward or back, as a time service does.
  void step(Duration by) { wall_start_ += by; }
  /// Calls that fall due together keep their order.
  void schedule(Instant when, std::function<void()> call) { due_.emplace(std::max(when, now_), std::move(call)); }
  /// Moves on to the next scheduled call and makes it. If there is none by `limit`, moves there and returns false.
  bool run_next(Instant limit);
  std::uint64_t random() { return random_(); }

 private:
  /// Well past zero, which the code takes to mean "never".
  static constexpr Instant first{100 * one_day};

  Instant now_ = first;
  Time wall_start_;
  std::multimap<Instant, std::function<void()>> due_;
  std::mt19937_64 random_;
};

}  // namespace mcpcanary
