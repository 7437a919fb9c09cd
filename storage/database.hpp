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
  /// The same, only to read. It works on a full disk too, where it locks others out, so close it soon.
  reader,
};

struct OpenFailure {
  std::string message;
  /// The disk is full, or failing. Unlike the other failures, that may pass by itself.
  bool of_disk = false;
};

/// Never changes a file that is damaged, belongs to another program or was written by a newer release.
Result<std::unique_ptr<Database>, OpenFailure> try_to_open(const Path& path, Access access);
/// The same, with only the message.
Result<std::unique_ptr<Database>> open_database(const Path& path, Access access);

/// Whether closing the last connection may write the log of changes into the file.
void allow_checkpoint_on_close(Database& database, bool allowed);
/// SQLite's message, or that the disk is full if it is. SQLite often calls that a mere "disk I/O error".
std::string explain_failure(const std::exception& error, const Path& path);

/// Migration N takes format version N to N + 1. Released ones never change.
std::span<const char* const> migrations();
/// Applies those that the database lacks, all or none.
void migrate(Database& database, std::span<const char* const> steps);
/// Adds the tables and columns that earlier releases ignore. Only a daemon's database is sure to have them.
void extend(Database& database);
bool is_extended(Database& database);
inline bool is_backup(Database& database) { return database.tableExists("backup_files"); }

}  // namespace mcpcanary::storage
