#include "storage/spells.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <span>

namespace mcpcanary {
namespace {

constexpr double bucket_growth = 1.1;
constexpr double first_bucket_seconds = 1e-4;
constexpr std::int64_t last_bucket = 250;

constexpr std::array parts_of_time = {&TimeSpent::up,   &TimeSpent::degraded,    &TimeSpent::down,
                                      &TimeSpent::lost, &TimeSpent::maintenance, &TimeSpent::lost_in_maintenance};

bool continues(const Spell& earlier, const Spell& later) {
  const auto same_kind = [&](Duration TimeSpent::*part) {
    const auto kind = [&](const Spell& spell) {
      return spell.time.*part == 0s ? 0 : spell.time.*part == spell.period.length() ? 1 : 2;
    };
    return kind(earlier) == kind(later) && kind(later) != 2;
  };
  return earlier.period.until == later.period.since &&
         std::ranges::all_of(
             std::array{&TimeSpent::up, &TimeSpent::degraded, &TimeSpent::down, &TimeSpent::maintenance}, same_kind);
}

Period around(const Spell& one, const Spell& other) {
  return {std::min(one.period.since, other.period.since), std::max(one.period.until, other.period.until)};
}

void absorb(Spell& spell, const Spell& other) {
  spell.period = around(spell, other);
  spell.time += other.time;
}

void pack(std::string& text, std::span<const std::int64_t> record) {
  while (record.size() > 1 && record.back() == 0) record = record.first(record.size() - 1);
  for (const std::int64_t number : record) text.append(std::to_string(number)).append(1, ' ');
  text.back() = ';';
}

template <std::size_t Size, class Take>
void unpack(std::string_view text, Take take) {
  // It is far above any real time or count, and keeps their sums from overflowing.
  constexpr std::int64_t largest = 100'000'000'000;
  std::array<std::int64_t, Size> record{};
  const char* const end = text.data() + text.size();
  std::size_t filled = 0;
  for (const char* next = text.data(); next != end && filled < Size; ++next) {
    std::int64_t& number = record.at(filled++);
    const auto [after, error] = std::from_chars(next, end, number);
    if (error != std::errc() || after == end || number > largest || number < -largest) return;
    next = after;
    if (*next != ';') continue;
    take(std::exchange(record, {}));
    filled = 0;
  }
}

}  // namespace

TimeSpent& TimeSpent::operator+=(const TimeSpent& other) {
  for (const auto part : parts_of_time) this->*part += other.*part;
  return *this;
}

TimeSpent TimeSpent::times(double factor) const {
  TimeSpent scaled;
  for (const auto part : parts_of_time) scaled.*part = std::chrono::round<Duration>(this->*part * factor);
  return scaled;
}

void add_spell(std::vector<Spell>& spells, const Spell& spell, std::size_t most) {
  if (!spells.empty() && continues(spells.back(), spell)) return absorb(spells.back(), spell);
  spells.push_back(spell);
  if (spells.size() <= std::max<std::size_t>(most, 1)) return;
  auto shortest = spells.begin();
  for (auto pair = spells.begin(); pair + 1 != spells.end(); ++pair) {
    if (around(pair[0], pair[1]).length() < around(shortest[0], shortest[1]).length()) shortest = pair;
  }
  absorb(shortest[0], shortest[1]);
  spells.erase(shortest + 1);
}

TimeSpent time_in_any(const std::vector<Spell>& spells) {
  std::multimap<Time, const Spell*> edges;
  for (const Spell& spell : spells) {
    if (spell.period.length() > 0s && spell.time.observed() > 0s)
      edges.insert({{spell.period.since, &spell}, {spell.period.until, &spell}});
  }
  TimeSpent sum;
  std::vector<const Spell*> holding;
  Time since;
  for (const auto& [edge, spell] : edges) {
    TimeSpent together;
    Duration longest{};
    for (const Spell* held : holding) {
      const TimeSpent part = held->time.times(in_seconds(edge - since) / in_seconds(held->period.length()));
      together += part;
      longest = std::max(longest, part.observed());
    }
    if (longest > 0s) sum += together.times(in_seconds(longest) / in_seconds(together.observed()));
    since = edge;
    if (std::erase(holding, spell) == 0) holding.push_back(spell);
  }
  return sum;
}

void LatencyCounts::add(double seconds) {
  const double bucket = std::log(std::max(seconds / first_bucket_seconds, 1.0)) / std::log(bucket_growth);
  ++by_bucket_[std::min<std::int64_t>(std::llround(bucket), last_bucket)];
}

LatencyCounts& LatencyCounts::operator+=(const LatencyCounts& other) {
  for (const auto& [bucket, count] : other.by_bucket_) by_bucket_[bucket] += count;
  return *this;
}

std::optional<double> LatencyCounts::quantile(double share) const {
  double left = 0;
  for (const auto& bucket : by_bucket_) left += static_cast<double>(bucket.second);
  left *= share;
  for (const auto& [bucket, count] : by_bucket_) {
    left -= static_cast<double>(count);
    if (left <= 0) return first_bucket_seconds * std::pow(bucket_growth, bucket);
  }
  return std::nullopt;
}

std::string LatencyCounts::packed() const {
  std::string text;
  for (const auto& [bucket, count] : by_bucket_) pack(text, std::array{bucket, count});
  return text;
}

LatencyCounts LatencyCounts::unpacked(std::string_view text) {
  LatencyCounts counts;
  unpack<2>(text, [&](const auto& record) {
    if (record[1] > 0) counts.by_bucket_[std::clamp<std::int64_t>(record[0], 0, last_bucket)] += record[1];
  });
  return counts;
}

std::string packed(const std::vector<Spell>& spells, Time origin) {
  std::string text;
  for (const Spell& spell : spells) {
    std::vector<std::int64_t> record = {(spell.period.since - origin).count(), spell.period.length().count()};
    for (const auto part : parts_of_time) record.push_back((spell.time.*part).count());
    pack(text, record);
  }
  return text;
}

std::vector<Spell> unpacked_spells(std::string_view text, Time origin) {
  std::vector<Spell> spells;
  unpack<2 + parts_of_time.size()>(text, [&](const auto& record) {
    const Time since = origin + Duration(record[0]);
    Spell& spell = spells.emplace_back(Spell{{since, since + Duration(record[1])}, {}});
    for (std::size_t nth = 0; nth < parts_of_time.size(); ++nth)
      spell.time.*parts_of_time.at(nth) = std::max(Duration(record.at(2 + nth)), 0ms);
  });
  return spells;
}

}  // namespace mcpcanary
