#include "storage/writer.hpp"

#include <SQLiteCpp/Transaction.h>
#include <spdlog/spdlog.h>
#include <sqlite3.h>

#include <boost/asio/post.hpp>

#include "base/text.hpp"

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

Task<> wait_for(std::shared_ptr<Signal> signal) { co_await signal->wait(); }

}  // namespace

Writer::Writer(Loop& loop, std::unique_ptr<Database> database) : loop_(loop), database_(std::move(database)) {
  // Short, because an alert waits for its first try.
  database_->setBusyTimeout(500);
  worker_.repeat(200ms, [this] { run_round(false); });
}

void Writer::finish() {
  halt();
  run_round(true);
  if (!waiting_.empty()) spdlog::error("database: stopping with {} unsaved", count_of(waiting_.size(), "change"));
}

void Writer::write(Change change, std::function<void()> tried) {
  const std::lock_guard lock(mutex_);
  if (arrived_.empty()) worker_.post([this] { run_round(false); });
  arrived_.push_back({std::move(change), std::move(tried)});
}

Task<> Writer::write_and_wait(Change change) {
  const auto done = std::make_shared<Signal>(loop_);
  std::function<void()> tried = [waiting = std::weak_ptr(done)] {
    if (const auto signal = waiting.lock()) signal->notify();
  };
  write(std::move(change), std::move(tried));
  return wait_for(done);
}

void Writer::watch(Change read) {
  const std::lock_guard lock(mutex_);
  watcher_ = std::move(read);
}

std::size_t Writer::backlog() const {
  const std::lock_guard lock(mutex_);
  return arrived_.size() + held_back_;
}

void Writer::run_round(bool last) {
  std::vector<std::function<void()>> callbacks;
  Change watcher;
  {
    const std::lock_guard lock(mutex_);
    for (Job& job : std::exchange(arrived_, {})) {
      if (job.tried) callbacks.push_back(std::move(job.tried));
      waiting_.push_back(std::move(job));
    }
    watcher = watcher_;
  }
  if (!waiting_.empty() && (healthy_ || last || steady_now() >= next_try_)) {
    commit();
    next_try_ = steady_now() + 1s;
  }
  if (waiting_.size() > most_waiting) {
    spdlog::error("database: dropping the oldest {} unsaved changes", most_waiting / 10);
    waiting_.erase(waiting_.begin(), waiting_.begin() + most_waiting / 10);
  }
  held_back_ = waiting_.size();
  for (auto& callback : callbacks) asio::post(loop_, std::move(callback));
  if (watcher && !last) look_for_outside_change(watcher);
}

void Writer::commit() {
  auto job = waiting_.end();
  try {
    SQLite::Transaction transaction(*database_, SQLite::TransactionBehavior::IMMEDIATE);
    for (job = waiting_.begin(); job != waiting_.end(); ++job) job->change(*database_);
    transaction.commit();
    waiting_.clear();
    if (!healthy_.exchange(true)) spdlog::info("database: writable again; what was held in memory is stored");
  } catch (const std::exception& error) {
    if (job != waiting_.end() && !may_pass(error)) {
      spdlog::error("database: dropping a change that cannot be stored: {}", error.what());
      waiting_.erase(job);
    } else if (healthy_.exchange(false)) {
      spdlog::error("database: cannot write ({}); probing and alerting go on from memory", error.what());
    }
  }
}

void Writer::look_for_outside_change(const Change& read) {
  try {
    if (!version_query_) version_query_ = std::make_unique<SQLite::Statement>(*database_, "PRAGMA data_version");
    version_query_->executeStep();
    const std::int64_t version = version_query_->getColumn(0).getInt64();
    version_query_->reset();
    if (version != data_version_) read(*database_);
    data_version_ = version;
  } catch (const std::exception& error) {
    version_query_.reset();
    spdlog::debug("database: cannot read: {}", error.what());
  }
}

}  // namespace mcpcanary::storage
