#pragma once

#include <map>
#include <optional>

#include "probes/oauth/token.hpp"

// Machine tokens are often billed. These rules decide when one is worth asking for.
namespace mcpcanary::oauth {

/// The time between mints at rest.
Duration renewal_interval(Duration lifetime, std::optional<Duration> mint_interval);
/// When to replace a token: after that interval, and in any case before it fades.
Time renewal_time(const Token& token, std::optional<Duration> mint_interval);
/// Mints a day at rest, for so many tokens.
int daily_need(std::size_t tokens, Duration interval);
inline int default_daily_limit(int need) { return 2 * need + 50; }

/// Counts mints over the last 24 hours, by the hour.
class MintBudget {
 public:
  using Hours = std::map<std::int64_t, int>;

  explicit MintBudget(Hours hours = {}) : hours_(std::move(hours)) {}
  int used(Time now) const;
  /// Mints other than renewals must leave enough for the renewals.
  bool allows(bool renewal, int limit, int need, Time now) const;
  void add(int mints, Time now);
  const Hours& hours() const { return hours_; }

 private:
  Hours hours_;
};

}  // namespace mcpcanary::oauth
