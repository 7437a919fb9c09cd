#pragma once

#include <bit>
#include <iterator>
#include <random>

#include "base/time.hpp"

namespace mcpcanary::sim {

/// Seeded draws that are the same on every machine, which those of the library's distributions are not.
class Dice {
 public:
  explicit Dice(std::uint64_t seed) : random_(seed) {}

  std::uint64_t next() { return random_(); }
  int below(std::size_t limit) { return static_cast<int>(random_() % limit); }
  bool chance(int percent) { return below(100) < percent; }
  Duration between(Duration least, Duration most) { return least + Duration(random_() % (most - least + 1ms).count()); }
  /// Each doubling is as likely as any other, so seconds come up as often as hours.
  std::int64_t scale(std::int64_t least, std::int64_t most) {
    const std::int64_t from = least << below(std::bit_width(static_cast<std::uint64_t>((most - 1) / least)));
    return from + below(std::min(2 * from, most) - from + 1);
  }
  Duration scale(Duration least, Duration most) { return Duration(scale(least.count(), most.count())); }
  template <class Range>
  auto one_of(const Range& choices) {
    return *std::next(std::begin(choices), below(std::size(choices)));
  }
  template <class T>
  T one_of(std::initializer_list<T> choices) {
    return choices.begin()[below(choices.size())];
  }

 private:
  std::mt19937_64 random_;
};

/// A number that follows from two others and looks random.
inline std::uint64_t scramble(std::uint64_t one, std::uint64_t other) {
  std::uint64_t bits = one * 0x9e3779b97f4a7c15U + other;
  for (int round = 0; round < 3; ++round) bits = (bits ^ (bits >> 31U)) * 0xbf58476d1ce4e5b9U;
  return bits ^ (bits >> 31U);
}

}  // namespace mcpcanary::sim
