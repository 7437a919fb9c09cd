#include "storage/database.hpp"

#include <SQLiteCpp/Transaction.h>
#include <sqlite3.h>

namespace mcpcanary::storage {
namespace {

/// "MCPC"
constexpr int application_id = 0x4D435043;

int format_version(Database& database) { return database.execAndGet("PRAGMA user_version").getInt(); }

Result<void> check_contents(Database& database, Access access) {
  const auto newest = static_cast<int>(migrations().size());
  const int version = format_version(database);
  const bool blank = database.execAndGet("SELECT count(*) FROM sqlite_schema").getInt() == 0 && version == 0;
  if (version > newest)
    return fail("it has format {} from a newer release, and this one reads up to {}", version, newest);
  if (!blank && database.execAndGet("PRAGMA application_id").getInt() != application_id) {
    return fail("it belongs to another program");
  }
  if (access == Access::command) {
    return version == newest ? Result<void>()
                             : fail("it has the older format {}; start the daemon to migrate it", version);
  }
  const std::string verdict = database.execAndGet("PRAGMA quick_check(1)").getString();
  return verdict == "ok" ? Result<void>() : fail("it is corrupt; restore it, or move it away to start afresh");
}

}  // namespace

void migrate(Database& database, std::span<const char* const> steps) {
  const auto pending = steps.subspan(format_version(database));
  if (pending.empty()) return;
  SQLite::Transaction transaction(database, SQLite::TransactionBehavior::IMMEDIATE);
  for (const char* step : pending) database.exec(step);
  database.exec(fmt::format("PRAGMA application_id = {}; PRAGMA user_version = {}", application_id, steps.size()));
  transaction.commit();
}

Result<std::unique_ptr<Database>> open_database(const Path& path, Access access) {
  const auto refuse = [&](const std::string& why) {
    return fail("cannot use the database {}: {}", path.string(), why);
  };
  if (std::error_code denied; access == Access::command && !std::filesystem::exists(path, denied)) {
    return refuse(denied ? denied.message() : "it does not exist; `mcpcanary run` creates it");
  }
  try {
    constexpr int busy_timeout_ms = 5000;
    const int flags = SQLite::OPEN_READWRITE | (access == Access::daemon ? SQLite::OPEN_CREATE : 0);
    auto database = std::make_unique<Database>(path.string(), flags, busy_timeout_ms);
    if (const auto usable = check_contents(*database, access); !usable) return refuse(usable.error());
    if (access == Access::daemon) {
      database->exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216");
      migrate(*database, migrations());
    }
    return database;
  } catch (const SQLite::Exception& error) {
    const bool damaged = error.getErrorCode() == SQLITE_CORRUPT || error.getErrorCode() == SQLITE_NOTADB;
    return refuse(damaged ? fmt::format("it is corrupt ({}); restore it, or move it away to start afresh", error.what())
                          : error.what());
  }
}

}  // namespace mcpcanary::storage
