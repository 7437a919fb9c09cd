#pragma once

#include <map>

#include "base/secret.hpp"
#include "base/time.hpp"
#include "storage/database.hpp"

// A backup is a copy of the database with one more table, which holds the files that are kept beside it.
namespace mcpcanary::storage {

/// By a name of the caller's choice.
using BackupFiles = std::map<std::string, Secret>;

/// Copies one moment of a database that may be in use. Replaces `file` in one step, and only if that is a backup too.
Result<void> write_backup(const Path& database, const BackupFiles& files, const Path& file);

/// Checks a backup, and gives its files.
Result<BackupFiles> read_backup(const Path& file);
/// Puts a backup's database in place. Gives the name under which the one that was there is kept, if any.
Result<std::optional<Path>> restore_database(const Path& file, const Path& database, Time now);

}  // namespace mcpcanary::storage
