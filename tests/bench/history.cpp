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
  for (int target = 0; target < targets; ++target)
    rollups.emplace_back(fmt::format("mcp-{}.example.com/mcp", target), Rollup{now, 59, 0, 1, 3.21, 0.17});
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
