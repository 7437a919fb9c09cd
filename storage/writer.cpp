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

Writer::Writer(Loop& loop, DatabaseFile file, std::function<void()> reconnected)
    : loop_(loop), reconnected_(std::move(reconnected)), file_(std::move(file)), healthy_(file_.get() != nullptr) {
  worker_.repeat(200ms, [this] { run_round(false); });
}

void Writer::finish() {
  halt();
  run_round(true);
  if (!waiting_.empty()) spdlog::error("database: stopping with {} unsaved", count_of(waiting_.size(), "change"));
}

void Writer::write(Change change, std::function<void()> tried) {
  write(0, nullptr, std::move(change), std::move(tried));
}

void Writer::write(std::int64_t key, Change record, Change change, std::function<void()> tried) {
  const std::lock_guard lock(mutex_);
  if (arrived_.empty()) worker_.post([this] { run_round(false); });
  if (record) arrived_records_[key] = std::move(record);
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
    for (auto& [key, record] : std::exchange(arrived_records_, {})) waiting_records_[key] = std::move(record);
    watcher = watcher_;
  }
  if (healthy_ || last || steady_now() >= next_try_) {
    check_file();
    if (file_.get() != nullptr && (!waiting_.empty() || !healthy_)) commit();
    next_try_ = steady_now() + 1s;
  }
  if (waiting_.size() > most_waiting) {
    spdlog::error("database: dropping the oldest {} unsaved changes", most_waiting / 10);
    waiting_.erase(waiting_.begin(), waiting_.begin() + most_waiting / 10);
  }
  held_back_ = waiting_.size();
  if (watcher && !last && file_.get() != nullptr) look_for_outside_change(watcher);
  for (auto& callback : callbacks) asio::post(loop_, std::move(callback));
}

void Writer::check_file() {
  if (const auto fault = file_.look_for_fault()) {
    spdlog::error("database: {}; probing and alerting go on from memory", *fault);
    healthy_ = false;
    version_query_.reset();
    file_.disconnect();
  } else if (file_.get() == nullptr) {
    const auto connected = file_.reconnect();
    if (!connected) return spdlog::debug("database: {}", connected.error());
    // The file may lack the operator's silences and marks, so it is not read until it changes again.
    look_for_outside_change([](Database& /*unread*/) {});
    asio::post(loop_, reconnected_);
  }
}

void Writer::commit() {
  Database& database = *file_.get();
  Change* running = nullptr;
  const auto run = [&](Change& change) {
    running = &change;
    if (change) change(database);
    running = nullptr;
  };
  try {
    SQLite::Transaction transaction(database, SQLite::TransactionBehavior::IMMEDIATE);
    for (auto& record : waiting_records_) run(record.second);
    for (Job& job : waiting_) run(job.change);
    transaction.commit();
    waiting_.clear();
    waiting_records_.clear();
    if (!healthy_.exchange(true)) spdlog::info("database: writable again; what was held in memory is stored");
  } catch (const std::exception& error) {
    if (running != nullptr && !may_pass(error)) {
      spdlog::error("database: dropping a change that cannot be stored: {}", error.what());
      *running = nullptr;
    } else if (healthy_.exchange(false)) {
      spdlog::error("database: cannot write: {}; probing and alerting go on from memory",
                    explain_failure(error, file_.path()));
    }
  }
}

void Writer::look_for_outside_change(const Change& read) {
  try {
    if (!version_query_) version_query_ = std::make_unique<SQLite::Statement>(*file_.get(), "PRAGMA data_version");
    version_query_->executeStep();
    const std::int64_t version = version_query_->getColumn(0).getInt64();
    version_query_->reset();
    if (version != data_version_) read(*file_.get());
    data_version_ = version;
  } catch (const std::exception& error) {
    version_query_.reset();
    spdlog::debug("database: cannot read: {}", error.what());
  }
}

}  // namespace mcpcanary::storage
