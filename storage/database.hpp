#pragma once

#include <SQLiteCpp/Database.h>
#include <memory>
#include <span>

#include "base/files.hpp"

namespace mcpcanary::storage {

/// The functions that take a Database throw SQLite::Exception. The Writer, the API and the commands catch it.
using Database = SQLite::Database;

enum class Access {
  /// Creates or migrates the file, after checking it.
  daemon,
  /// Opens an existing file of today's format, while the daemon may be running.
  command,
};

/// Never changes a file that is damaged, belongs to another program or was written by a newer release.
Result<std::unique_ptr<Database>> open_database(const Path& path, Access access);

/// Migration N takes format version N to N + 1. Released ones never change.
std::span<const char* const> migrations();
/// Applies those that the database lacks, all or none.
void migrate(Database& database, std::span<const char* const> steps);

}  // namespace mcpcanary::storage
