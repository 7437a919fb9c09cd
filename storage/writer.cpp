#include "storage/writer.hpp"

#include <SQLiteCpp/Transaction.h>
#include <spdlog/spdlog.h>
#include <sqlite3.h>

#include "base/text.hpp"
#include "base/time.hpp"

namespace mcpcanary::storage {
namespace {

constexpr std::size_t most_waiting = 100'000;

/// Whether the fault lies in the file or the machine, and not in the change that met it.
bool may_pass(const std::exception& error) {
  constexpr std::array codes = {SQLITE_BUSY,     SQLITE_LOCKED,  SQLITE_FULL,  SQLITE_IOERR,  SQLITE_CANTOPEN,
                                SQLITE_READONLY, SQLITE_CORRUPT, SQLITE_NOMEM, SQLITE_NOTADB, SQLITE_PROTOCOL};
  const auto* from_sqlite = dynamic_cast<const SQLite::Exception*>(&error);
  return from_sqlite != nullptr && has(codes, from_sqlite->getErrorCode());
}

}  // namespace

Writer::Writer(std::unique_ptr<Database> database) : database_(std::move(database)) {
  // Short, because an alert waits for its first try.
  database_->setBusyTimeout(500);
  thread_ = std::thread([this] { run(); });
}

void Writer::stop() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  woken_.notify_one();
  if (thread_.joinable()) thread_.join();
}

void Writer::write(Change change, std::function<void()> tried) {
  {
    const std::lock_guard lock(mutex_);
    arrived_.push_back({std::move(change), std::move(tried)});
  }
  woken_.notify_one();
}

void Writer::watch(Change read) {
  const std::lock_guard lock(mutex_);
  watcher_ = std::move(read);
}

std::size_t Writer::backlog() const {
  const std::lock_guard lock(mutex_);
  return arrived_.size() + held_back_;
}

void Writer::run() {
  std::deque<Job> waiting;
  Instant next_try;
  for (bool last_round = false; !last_round;) {
    std::vector<std::function<void()>> to_tell;
    Change watcher;
    {
      std::unique_lock lock(mutex_);
      woken_.wait_for(lock, 200ms, [this] { return stopping_ || !arrived_.empty(); });
      for (Job& job : std::exchange(arrived_, {})) {
        if (job.tried) to_tell.push_back(std::move(job.tried));
        waiting.push_back(std::move(job));
      }
      last_round = stopping_;
      watcher = watcher_;
    }
    if (!waiting.empty() && (healthy_ || last_round || steady_now() >= next_try)) {
      commit(waiting);
      next_try = steady_now() + 1s;
    }
    if (waiting.size() > most_waiting) {
      spdlog::error("database: dropping the oldest {} unsaved changes", most_waiting / 10);
      waiting.erase(waiting.begin(), waiting.begin() + most_waiting / 10);
    }
    held_back_ = waiting.size();
    for (const auto& tell : to_tell) tell();
    if (watcher) look_for_outside_change(watcher);
  }
  if (!waiting.empty()) spdlog::error("database: stopping with {} unsaved", count_of(waiting.size(), "change"));
}

void Writer::commit(std::deque<Job>& jobs) {
  auto job = jobs.end();
  try {
    SQLite::Transaction transaction(*database_, SQLite::TransactionBehavior::IMMEDIATE);
    for (job = jobs.begin(); job != jobs.end(); ++job) job->change(*database_);
    transaction.commit();
    jobs.clear();
    if (!healthy_.exchange(true)) spdlog::info("database: writable again; what was held in memory is stored");
  } catch (const std::exception& error) {
    if (job != jobs.end() && !may_pass(error)) {
      spdlog::error("database: dropping a change that cannot be stored: {}", error.what());
      jobs.erase(job);
    } else if (healthy_.exchange(false)) {
      spdlog::error("database: cannot write ({}); probing and alerting go on from memory", error.what());
    }
  }
}

void Writer::look_for_outside_change(const Change& read) {
  try {
    const std::int64_t version = database_->execAndGet("PRAGMA data_version").getInt64();
    if (version != data_version_) read(*database_);
    data_version_ = version;
  } catch (const std::exception& error) {
    spdlog::debug("database: cannot read: {}", error.what());
  }
}

}  // namespace mcpcanary::storage
