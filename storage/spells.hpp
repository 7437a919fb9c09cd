#pragma once

#include <map>
#include <vector>

#include "base/time.hpp"

// What a rollup keeps besides its sums: when its time was spent, and how its latencies were spread.
namespace mcpcanary {

struct TimeSpent {
  Duration up{};
  Duration degraded{};
  Duration down{};
  /// The time, weighted by the share of users' requests that failed in it.
  Duration lost{};
  /// The parts of the observed time, and of the lost time, that fell into planned maintenance.
  Duration maintenance{};
  Duration lost_in_maintenance{};

  Duration observed() const { return up + degraded + down; }
  TimeSpent& operator+=(const TimeSpent& other);
  TimeSpent times(double factor) const;
  bool operator==(const TimeSpent&) const = default;
};

/// A stretch in which a target fared alike. Where several have been made one, their times are spread evenly over it.
struct Spell {
  Period period;
  TimeSpent time;

  bool operator==(const Spell&) const = default;
};

/// Lengthens the last one if this only continues it. Beyond `most`, the two shortest neighbours become one.
void add_spell(std::vector<Spell>& spells, const Spell& spell, std::size_t most);
/// Counts each moment once: as the mean of the spells that hold it.
TimeSpent time_in_any(const std::vector<Spell>& spells);

/// Counts of latencies in buckets, each a tenth wider than the one before.
class LatencyCounts {
 public:
  void add(double seconds);
  LatencyCounts& operator+=(const LatencyCounts& other);
  /// In seconds, and right to within a twentieth. Empty without any.
  std::optional<double> quantile(double share) const;

  std::string packed() const;
  static LatencyCounts unpacked(std::string_view text);

 private:
  std::map<std::int64_t, std::int64_t> by_bucket_;
};

/// Both are records of numbers, each ended by a semicolon and without its last zeros. Reading stops at a mistake.
std::string packed(const std::vector<Spell>& spells, Time origin);
std::vector<Spell> unpacked_spells(std::string_view text, Time origin);

}  // namespace mcpcanary
