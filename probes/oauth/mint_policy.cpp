#include "probes/oauth/mint_policy.hpp"

#include <algorithm>

namespace mcpcanary::oauth {
namespace {

std::int64_t hour_of(Time time) { return unix_seconds(time) / 3600; }

Duration before_it_fades(Duration life) { return std::max<Duration>(life * 85 / 100, 500ms); }

}  // namespace

Duration renewal_interval(Duration lifetime, std::optional<Duration> mint_interval) {
  return std::min(mint_interval.value_or(std::max<Duration>(lifetime / 2, 500ms)), before_it_fades(lifetime));
}

Time renewal_time(const Token& token, std::optional<Duration> mint_interval) {
  const Duration left = token.expires_at.value_or(token.obtained_at) - token.obtained_at;
  return token.obtained_at + std::min(renewal_interval(token.lifetime(), mint_interval), before_it_fades(left));
}

int daily_need(std::size_t tokens, Duration interval) {
  const auto each = (one_day + interval - 1ms) / interval;
  return static_cast<int>(std::min<std::int64_t>(static_cast<std::int64_t>(tokens) * each, 500'000'000));
}

int MintBudget::used(Time now) const {
  int total = 0;
  for (const auto& [hour, count] : hours_) total += std::abs(hour_of(now) - hour) < 24 ? count : 0;
  return total;
}

bool MintBudget::allows(bool renewal, int limit, int need, Time now) const {
  return used(now) < (renewal ? limit : limit - std::min(need, limit) / 4);
}

void MintBudget::add(int mints, Time now) {
  hours_[hour_of(now)] += mints;
  std::erase_if(hours_,
                [&](const auto& entry) { return std::abs(hour_of(now) - entry.first) >= 24 || entry.second <= 0; });
}

}  // namespace mcpcanary::oauth
