#include "daemon/control/history.hpp"

#include "alerts/ownership.hpp"
#include "base/text.hpp"

namespace mcpcanary::control {
namespace {

using std::chrono::ceil;
using std::chrono::days;
using std::chrono::floor;
using std::chrono::hours;

class HistoryReader {
 public:
  HistoryReader(const Settings& settings, const HistoryQuery& query) : settings_(settings), query_(query) {
    for (const auto& target : settings.targets) configured_[target->name] = target.get();
    for (const auto& target : settings.targets) find_or_add(target->name);
    // The reply must fit into what a command reads.
    most_spells_ = std::clamp<std::size_t>(300'000 / (history.targets.size() + 1), 10, 3000);
  }

  /// Null if the query leaves the target out. One that has left the configuration has no labels.
  TargetHistory* find_or_add(const std::string& name) {
    if (TargetHistory* known = find_in(history.targets, name)) return known;
    TargetHistory target;
    if (const auto* settings = find_in(configured_, name)) target = {(*settings)->labels, (*settings)->objective};
    if ((!query_.targets.empty() && !has(query_.targets, name)) || !has_labels(target.labels, query_.labels))
      return nullptr;
    return &history.targets.emplace(name, std::move(target)).first->second;
  }

  void add_rollups(storage::Database& database, Duration span, Time from, Time to) {
    storage::visit_rollups(database, span, from, to, [&](const std::string& name, const Rollup& rollup) {
      TargetHistory* target = find_or_add(name);
      if (target == nullptr) return;
      const Cadence& cadence = configured_.contains(name) ? configured_.at(name)->cadence : settings_.defaults;
      const Tally tally = Tally::of(rollup, cadence.interval, span);
      target->tally += tally;
      if (query_.with_spells) add_spells(*target, rollup, tally.time, span);
    });
  }

  History history;

 private:
  void add_spells(TargetHistory& target, const Rollup& rollup, const TimeSpent& time, Duration span) const {
    Duration placed{};
    for (const Spell& spell : rollup.spells) placed += spell.time.observed();
    // An earlier release did not say when in the span its time was.
    const std::vector<Spell> whole = {{{rollup.start, std::min(rollup.start + span, query_.period.until)}, time}};
    for (const Spell& spell : placed == time.observed() ? rollup.spells : whole)
      add_spell(target.spells, spell, most_spells_);
  }

  const Settings& settings_;
  const HistoryQuery& query_;
  std::map<std::string, const TargetSettings*> configured_;
  std::size_t most_spells_ = 0;
};

std::optional<double> share_of(double part, double whole) {
  return whole > 0 ? std::optional(part / whole) : std::nullopt;
}

}  // namespace

Tally Tally::of(const Rollup& rollup, Duration interval, Duration span) {
  const auto real = [](std::int64_t count) { return static_cast<double>(count); };
  return {rollup.estimated_time(interval, span),
          {real(rollup.probes()), real(rollup.up), real(rollup.degraded)},
          rollup.latency_sum,
          real(rollup.latencies()),
          rollup.latency_max,
          rollup.latency_counts};
}

Tally& Tally::operator+=(const Tally& other) {
  time += other.time;
  std::ranges::transform(probes, other.probes, probes.begin(), std::plus());
  latency_sum += other.latency_sum;
  latencies += other.latencies;
  latency_max = std::max(latency_max, other.latency_max);
  latency_counts += other.latency_counts;
  return *this;
}

std::optional<double> Tally::uptime() const {
  return time.observed() > 0s ? share_of(in_seconds(time.up), in_seconds(time.observed()))
                              : share_of(probes[1], probes[0]);
}

std::optional<double> Tally::availability() const {
  return time.observed() > 0s ? 1 - in_seconds(time.lost) / in_seconds(time.observed())
                              : share_of(probes[1] + probes[2] / 2, probes[0]);
}

std::optional<double> Tally::availability_without_maintenance() const {
  if (time.maintenance == 0s) return availability();
  const Duration counted = time.observed() - time.maintenance;
  return share_of(in_seconds(counted - (time.lost - time.lost_in_maintenance)), in_seconds(counted));
}

std::optional<double> Tally::latency_p95() const {
  const auto p95 = latency_counts.quantile(0.95);
  return p95 ? std::optional(std::min(*p95, latency_max)) : std::nullopt;
}

void ErrorBudget::add(const TimeSpent& time, double objective) {
  allowed += (1 - objective) * in_seconds(time.observed() - time.maintenance);
  spent += in_seconds(time.lost - time.lost_in_maintenance);
}

Period recorded_period(Period asked, Time now) {
  const Time hours_kept_since = now - storage::hourly_history;
  const Time since = asked.since >= hours_kept_since ? Time(floor<hours>(asked.since)) : Time(floor<days>(asked.since));
  const Time until = floor<days>(asked.until) >= hours_kept_since || since > floor<days>(asked.until)
                         ? Time(ceil<hours>(asked.until))
                         : Time(ceil<days>(asked.until));
  return {since, std::min(until, now)};
}

History read_history(storage::Database& database, const Settings& settings, const HistoryQuery& query, Time now) {
  const auto [since, until] = query.period;
  const Time first_day = ceil<days>(since);
  // Today's row holds everything until now.
  const Time after_days = std::max<Time>(first_day, until == now ? ceil<days>(now) : floor<days>(until));
  HistoryReader reader(settings, query);
  reader.history.period = query.period;
  reader.add_rollups(database, 1h, since, std::min(first_day, until));
  reader.add_rollups(database, one_day, first_day, after_days);
  reader.add_rollups(database, 1h, after_days, until);
  for (storage::IncidentTimes& incident : storage::load_incident_times(database, since, until)) {
    std::erase_if(incident.targets, [&](const std::string& name) { return reader.find_or_add(name) == nullptr; });
    if (!incident.targets.empty()) reader.history.incidents.push_back(std::move(incident));
  }
  return std::move(reader.history);
}

}  // namespace mcpcanary::control
