#include "storage/history.hpp"

#include "storage/baselines.hpp"
#include "storage/query.hpp"
#include "storage/tools.hpp"

namespace mcpcanary {

void Rollup::add(const Spell& spell) {
  constexpr std::size_t most_spells = 100;
  time += spell.time;
  add_spell(spells, spell, most_spells);
}

TimeSpent Rollup::estimated_time(Duration interval, Duration span) const {
  const Duration room = std::max<Duration>(span - time.observed(), 0s);
  const Duration estimated = std::clamp<Duration>((probes() - timed) * interval, 0s, room);
  const auto part = [&](std::int64_t count) { return estimated * count / std::max<std::int64_t>(probes(), 1); };
  TimeSpent whole = {part(up), part(degraded), part(down), part(down) + part(degraded) / 2};
  return whole += time;
}

}  // namespace mcpcanary

namespace mcpcanary::storage {
namespace {

constexpr const char* rollup_columns =
    "start, up, degraded, down, latency_sum, latency_max, slow_failures, timed, up_ms, degraded_ms, "
    "down_ms, phased, dns_us, connect_us, tls_us, greeting_us, listing_us, call_us, lost_ms, target, "
    "maintenance_ms, lost_in_maintenance_ms, latency_counts, spells";

Rollup rollup_in(Query& row) {
  const auto span = [&](int column) { return Duration(row.integer(column)); };
  return {row.time(0),
          row.integer(1),
          row.integer(2),
          row.integer(3),
          row.real(4),
          row.real(5),
          row.integer(6),
          row.integer(7),
          {span(8), span(9), span(10), span(18), span(20), span(21)},
          row.integer(11),
          {row.integer(12), row.integer(13), row.integer(14), row.integer(15), row.integer(16), row.integer(17)},
          LatencyCounts::unpacked(row.text(22)),
          unpacked_spells(row.text(23), row.time(0))};
}

}  // namespace

void add_rollups(Database& database, const std::vector<std::pair<std::string, Rollup>>& by_target) {
  Query add(database, R"(
      INSERT INTO rollups (span, target, start, up, degraded, down, latency_sum, latency_max, slow_failures, timed, up_ms,
                           degraded_ms, down_ms, phased, dns_us, connect_us, tls_us, greeting_us, listing_us, call_us,
                           lost_ms, maintenance_ms, lost_in_maintenance_ms, latency_counts, spells)
      VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18, ?19, ?20, ?21, ?22, ?23,
              ?24, ?25)
      ON CONFLICT DO UPDATE SET up = up + ?4, degraded = degraded + ?5, down = down + ?6,
        latency_sum = latency_sum + ?7, latency_max = max(latency_max, ?8), slow_failures = slow_failures + ?9,
        timed = timed + ?10, up_ms = up_ms + ?11, degraded_ms = degraded_ms + ?12, down_ms = down_ms + ?13,
        phased = phased + ?14, dns_us = dns_us + ?15, connect_us = connect_us + ?16, tls_us = tls_us + ?17,
        greeting_us = greeting_us + ?18, listing_us = listing_us + ?19, call_us = call_us + ?20,
        lost_ms = lost_ms + ?21, maintenance_ms = maintenance_ms + ?22,
        lost_in_maintenance_ms = lost_in_maintenance_ms + ?23, latency_counts = ?24, spells = ?25)");
  Query stored(database, "SELECT latency_counts, spells FROM rollups WHERE span = ? AND start = ? AND target = ?");
  for (const Duration span : {Duration(1h), one_day}) {
    for (const auto& [target, sum] : by_target) {
      const Time start = sum.start - sum.start.time_since_epoch() % span;
      Rollup whole{.latency_counts = sum.latency_counts};
      for (stored.with(span.count(), start, target); stored.next_row();) {
        whole.latency_counts += LatencyCounts::unpacked(stored.text(0));
        whole.spells = unpacked_spells(stored.text(1), start);
      }
      for (const Spell& spell : sum.spells) whole.add(spell);
      const auto& phases = sum.phase_microseconds;
      const TimeSpent& time = sum.time;
      add.with(span.count(), target, start, sum.up, sum.degraded, sum.down, sum.latency_sum, sum.latency_max,
               sum.slow_failures, sum.timed, time.up.count(), time.degraded.count(), time.down.count(), sum.phased,
               phases[0], phases[1], phases[2], phases[3], phases[4], phases[5], time.lost.count(),
               time.maintenance.count(), time.lost_in_maintenance.count(), whole.latency_counts.packed(),
               packed(whole.spells, start))
          .run();
    }
  }
}

std::vector<Rollup> load_rollups(Database& database, const std::string& target, Duration span, Time since) {
  // Hops from one start to the next, and looks the target up under each.
  Query rows(database, fmt::format(R"(
      WITH RECURSIVE starts (at) AS (
        SELECT min(start) FROM rollups WHERE span = ?1 AND start >= ?3
        UNION ALL SELECT (SELECT min(start) FROM rollups WHERE span = ?1 AND start > at) FROM starts WHERE at NOT NULL)
      SELECT {} FROM starts CROSS JOIN rollups ON span = ?1 AND start = at AND target = ?2 ORDER BY at)",
                                   rollup_columns)
                           .c_str());
  std::vector<Rollup> rollups;
  for (rows.with(span.count(), target, since); rows.next_row();) rollups.push_back(rollup_in(rows));
  return rollups;
}

void visit_rollups(Database& database, Duration span, Time from, Time to,
                   const std::function<void(const std::string& target, const Rollup&)>& visit) {
  Query rows(database,
             fmt::format("SELECT {} FROM rollups WHERE span = ? AND start >= ? AND start < ?", rollup_columns).c_str());
  for (rows.with(span.count(), from, to); rows.next_row();) visit(rows.text(19), rollup_in(rows));
}

void prune(Database& database, Time now, Duration retention) {
  const Time horizon = now - retention;
  for (const char* sql : {"DELETE FROM timeline WHERE incident IN (SELECT id FROM incidents WHERE resolved_at < ?)",
                          "DELETE FROM incidents WHERE resolved_at < ?", "DELETE FROM silences WHERE ends_at < ?",
                          "DELETE FROM key_actions WHERE at < ?"}) {
    Query(database, sql).with(horizon).run();
  }
  Query drop_rollups(database, "DELETE FROM rollups WHERE span = ?1 AND start < ?2 - ?1");
  drop_rollups.with(one_day.count(), horizon).run();
  drop_rollups.with(Duration(1h).count(), std::max(horizon, now - hourly_history)).run();
  // What is known of a target goes with the last of its history, and of a key with the key.
  prune_tools(database);
  prune_baselines(database, horizon);
  Query(database, "DELETE FROM faults WHERE incident NOT IN (SELECT id FROM incidents WHERE resolved_at IS NULL)")
      .run();
  Query(database, R"(
      DELETE FROM acceptances WHERE NOT EXISTS (
        SELECT 1 FROM keys WHERE issuer = acceptances.issuer AND thumbprint = substr(acceptances.key, 1, 43)
        AND coalesce(detail ->> 'removed_at', ?1) >= ?1))")
      .with(horizon)
      .run();
}

}  // namespace mcpcanary::storage
