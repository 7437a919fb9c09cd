#pragma once

#include <SQLiteCpp/Statement.h>

#include <atomic>
#include <deque>
#include <functional>
#include <map>
#include <mutex>

#include "base/worker.hpp"
#include "storage/database_file.hpp"

namespace mcpcanary::storage {

/// Commits changes in order on a thread of its own. While the disk is full, or the file is locked or
/// damaged, they wait in a bounded queue and are tried again each second.
class Writer {
 public:
  using Change = std::function<void(Database&)>;

  /// `reconnected` runs on the loop when the file has been opened anew, and may lack what was stored before.
  Writer(Loop& loop, DatabaseFile file, std::function<void()> reconnected);

  /// Ends the thread, and makes one last try at what is waiting.
  void finish();
  /// Ends the thread, and nothing more.
  void halt() { worker_.join(); }

  /// `tried` runs on the loop after the first try, whether that committed or not.
  void write(Change change, std::function<void()> tried = nullptr);
  /// The same, after `record` in one transaction. A later record under that key replaces one that still waits, so
  /// that a large one which changes often is held only once.
  void write(std::int64_t key, Change record, Change change, std::function<void()> tried);
  /// The same as the first, with a task that ends after that first try. Await it at once, or not at all.
  Task<> write_and_wait(Change change);
  /// `read` runs on the writer's thread whenever another connection has changed the database, and before any `tried`.
  void watch(Change read);

  bool healthy() const { return healthy_; }
  std::size_t backlog() const;

 private:
  struct Job {
    Change change;
    std::function<void()> tried;
  };

  void run_round(bool last);
  void check_file();
  void commit();
  void look_for_outside_change(const Change& read);

  Loop& loop_;
  std::function<void()> reconnected_;
  // Only the worker's thread touches these.
  DatabaseFile file_;
  std::unique_ptr<SQLite::Statement> version_query_;
  std::int64_t data_version_ = -1;
  std::deque<Job> waiting_;
  std::map<std::int64_t, Change> waiting_records_;
  Instant next_try_;

  std::atomic<bool> healthy_;
  std::atomic<std::size_t> held_back_ = 0;
  mutable std::mutex mutex_;
  std::vector<Job> arrived_;
  std::map<std::int64_t, Change> arrived_records_;
  Change watcher_;
  /// Last, so that its thread ends before the rest is destroyed.
  Worker worker_;
};

}  // namespace mcpcanary::storage
