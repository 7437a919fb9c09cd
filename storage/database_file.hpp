#pragma once

#include "storage/database.hpp"

namespace mcpcanary::storage {

/// The daemon's connection, and the file behind it. SQLite goes on using a file that has been deleted or cut short, so
/// this looks for that, and connects anew.
class DatabaseFile {
 public:
  /// `database` is null if the file could not be opened yet. With an empty `path` no file is watched.
  DatabaseFile(Path path, std::unique_ptr<Database> database);

  /// Null while there is no file that may be written.
  Database* get() const { return database_.get(); }
  const Path& path() const { return path_; }

  /// What has gone wrong with the file since it was opened. Call `disconnect` then.
  std::optional<std::string> look_for_fault();
  /// Leaves a damaged file as it is. What a deleted one held is kept for `reconnect`, as far as it can be read.
  void disconnect();
  Result<void> reconnect();

 private:
  struct Identity {
    std::uint64_t inode = 0;
    std::int64_t size = 0;
  };

  /// All zero if there is none.
  Identity identify(const char* suffix = "") const;
  void note_files();
  bool is_cut_short(std::int64_t size);
  void remove_own_log() const;

  Path path_;
  std::unique_ptr<Database> database_;
  /// The connection to a file that has been deleted.
  std::unique_ptr<Database> deleted_;
  Identity file_;
  Identity log_;
  bool damaged_ = false;
};

}  // namespace mcpcanary::storage
