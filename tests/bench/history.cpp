// Plays the history of 1,000 targets through the daemon's own storage, and prints "day bytes" as the file grows.
#include "storage/history.hpp"

#include <SQLiteCpp/Transaction.h>
#include <fmt/format.h>

#include "storage/incidents.hpp"

namespace mcpcanary {
namespace {

constexpr int targets = 1000;
constexpr int incidents_an_hour = 10;

void play_hour(storage::Database& database, Time now, std::int64_t& last_id) {
  SQLite::Transaction transaction(database);
  std::vector<std::pair<std::string, Rollup>> rollups;
  rollups.reserve(targets);
  for (int target = 0; target < targets; ++target) {
    // Each target fails one probe a day, and its latency ranges from 30 to 150 ms.
    const int failed = (now.time_since_epoch() / 1h + target) % 24 == 0 ? 1 : 0;
    Rollup hour{now, 60 - failed, 0, failed, 3.21, 0.17};
    if (failed > 0) hour.add({{now, now + 1min}, {.down = 1min, .lost = 1min}});
    hour.add({{now + failed * 1min, now + 1h}, {.up = 1h - failed * 1min}});
    for (int probe = 0; probe < 60; ++probe) hour.latency_counts.add(0.03 + 0.002 * probe);
    rollups.emplace_back(fmt::format("mcp-{}.example.com/mcp", target), std::move(hour));
  }
  storage::add_rollups(database, rollups);
  const std::string sentence(200, 'x');
  for (int count = 0; count < incidents_an_hour; ++count) {
    const Finding finding{.summary = sentence, .evidence = {sentence, sentence, sentence}, .remedy = sentence};
    storage::save_incident(database,
                           {.id = ++last_id, .finding = finding, .opened_at = now, .resolved_at = now + 5min});
    storage::append_timeline(database, last_id, Timeline(12, {now, EntryKind::evidence, sentence}));
  }
  storage::prune(database, now, 90 * one_day);
  transaction.commit();
}

}  // namespace
}  // namespace mcpcanary

int main(int count, char** arguments) try {
  using namespace mcpcanary;
  const Path file = count == 2 ? arguments[1] : "history.db";
  const auto database = storage::open_database(file, storage::Access::daemon).value();
  std::int64_t last_id = 0;
  for (int hour = 1; hour <= 150 * 24; ++hour) {
    play_hour(*database, Time(20'000 * one_day + hour * 1h), last_id);
    if (hour % (30 * 24) == 0)
      fmt::print("{} {}\n", hour / 24, file_size(file) + file_size(Path(file.string() + "-wal")));
  }
  return 0;
} catch (const std::exception& error) {
  std::puts(error.what());
  return 1;
}
