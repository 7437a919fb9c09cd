#include "storage/database_file.hpp"

#include <SQLiteCpp/Backup.h>
#include <sys/stat.h>

namespace mcpcanary::storage {

DatabaseFile::DatabaseFile(Path path, std::unique_ptr<Database> database)
    : path_(std::move(path)), database_(std::move(database)) {
  // SQLite puts its log beside the file that a link leads to.
  std::error_code unresolved;
  if (const Path real = std::filesystem::weakly_canonical(path_, unresolved); !path_.empty() && !unresolved)
    path_ = real;
  if (database_) note_files();
}

// Only by stat: closing any descriptor of these files would give up SQLite's locks.
DatabaseFile::Identity DatabaseFile::identify(const char* suffix) const {
  struct stat status {};
  return stat((path_.string() + suffix).c_str(), &status) == 0 ? Identity{status.st_ino, status.st_size} : Identity();
}

void DatabaseFile::note_files() {
  // Short, because an alert waits for its first try.
  database_->setBusyTimeout(500);
  if (path_.empty()) return;
  file_ = identify();
  log_ = identify("-wal");
}

// VACUUM shrinks it too, and then it still has all its pages.
bool DatabaseFile::is_cut_short(std::int64_t size) {
  try {
    return size < file_.size &&
           size < database_->execAndGet("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
                      .getInt64();
  } catch (const SQLite::Exception&) {
    return true;
  }
}

std::optional<std::string> DatabaseFile::look_for_fault() {
  if (path_.empty() || !database_) return std::nullopt;
  const Identity file = identify();
  if (file.inode != file_.inode) return file.inode == 0 ? "its file has been deleted" : "its file has been replaced";
  damaged_ = is_cut_short(file.size);
  if (damaged_) return "its file has been cut short; restore it, or move it away and a new one is written";
  const Identity log = identify("-wal");
  if (log.inode != log_.inode && log_.inode != 0) return "its -wal file has been deleted";
  file_ = file;
  log_ = log;
  return std::nullopt;
}

void DatabaseFile::disconnect() {
  allow_checkpoint_on_close(*database_, false);
  if (!damaged_) database_->tryExec("PRAGMA wal_checkpoint(TRUNCATE)");
  if (identify().inode == 0) deleted_ = std::move(database_);
  database_.reset();
  // In a file that is put in its place, the changes that the log holds would do harm.
  if (!damaged_) remove_own_log();
}

void DatabaseFile::remove_own_log() const {
  const std::uint64_t inode = identify("-wal").inode;
  if (inode != 0 && inode != log_.inode) return;
  std::error_code absent;
  for (const char* suffix : {"-wal", "-shm"}) std::filesystem::remove(path_.string() + suffix, absent);
}

Result<void> DatabaseFile::reconnect() {
  const Identity file = identify();
  if (damaged_) {
    if (file.inode == file_.inode && file.size < file_.size) return fail("its file has been cut short");
    remove_own_log();
    damaged_ = false;
  }
  auto opened = open_database(path_, Access::daemon);
  if (!opened) return fail("{}", opened.error());
  const auto earlier = std::exchange(deleted_, nullptr);
  try {
    if (earlier && file.size == 0) SQLite::Backup(**opened, *earlier).executeStep();
  } catch (const SQLite::Exception&) {
    // The engine stores again what it holds, and only the history is lost.
  }
  database_ = std::move(*opened);
  note_files();
  return {};
}

}  // namespace mcpcanary::storage
