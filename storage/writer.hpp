#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>

#include "storage/database.hpp"

namespace mcpcanary::storage {

/// Commits changes in order on a thread of its own. While the disk is full or the file is locked, they wait in a
/// bounded queue and are tried again each second.
class Writer {
 public:
  using Change = std::function<void(Database&)>;

  explicit Writer(std::unique_ptr<Database> database);
  Writer(const Writer&) = delete;
  Writer& operator=(const Writer&) = delete;
  ~Writer() { stop(); }
  /// Makes one last try at what is waiting, and ends the thread.
  void stop();

  /// `tried` runs on the writer's thread after the first try, whether that committed or not.
  void write(Change change, std::function<void()> tried = nullptr);
  /// `read` runs on the writer's thread whenever another process has changed the database.
  void watch(Change read);

  bool healthy() const { return healthy_; }
  std::size_t backlog() const;

 private:
  struct Job {
    Change change;
    std::function<void()> tried;
  };

  void run();
  void commit(std::deque<Job>& jobs);
  void look_for_outside_change(const Change& read);

  std::unique_ptr<Database> database_;
  std::int64_t data_version_ = -1;
  std::atomic<bool> healthy_ = true;
  std::atomic<std::size_t> held_back_ = 0;

  mutable std::mutex mutex_;
  std::condition_variable woken_;
  std::deque<Job> arrived_;
  Change watcher_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace mcpcanary::storage
