#pragma once

#include "base/worker.hpp"
#include "daemon/watch/fleet.hpp"

namespace mcpcanary {

/// An open database, and everything that a run starts from.
struct Storage {
  std::unique_ptr<storage::Database> database;
  Inheritance inheritance;
  std::vector<Incident> open_incidents;
  std::int64_t last_incident_id = 0;
  std::vector<Notification> outbox;
  Controls controls;

  /// `database` may be ":memory:". Held tokens are loaded if the settings store them.
  static Result<Storage> open(const Path& database, const Settings& settings);
};

inline Path token_file_of(const Settings& settings) { return settings.database.string() + ".tokens"; }

/// Schedules, observes, diagnoses, stores and notifies. The daemon adds a listener and signals; `check` runs it once.
class Engine {
 public:
  Engine(Loop& loop, Storage storage, std::shared_ptr<const Settings> settings);
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine() { halt(); }

  void configure(std::shared_ptr<const Settings> settings);
  /// Lets probes close their sessions and alerts go out, for a bounded time, and saves what is held.
  Task<> stop();
  /// Ends the threads and destroys every task on the loop. An owner whose own tasks are among them calls it first.
  void halt();
  Snapshot snapshot();

  const Settings& settings() const { return *settings_; }
  http::Client& http() { return http_; }
  Worker& worker() { return worker_; }
  Fleet& fleet() { return fleet_; }
  Desk& desk() { return desk_; }

 private:
  void apply(const Controls& controls);
  void save_tokens_soon();
  Task<> save_tokens();
  void save_history();
  void prune();

  Loop& loop_;
  std::shared_ptr<const Settings> settings_;
  http::Client http_;
  Worker worker_;
  storage::Writer writer_;
  Desk desk_;
  Connectivity connectivity_;
  ClockWatch clock_;
  Fleet fleet_;
  bool token_store_healthy_ = true;
  Alarm token_saving_;
  Alarm history_saving_;
  Alarm pruning_;
};

}  // namespace mcpcanary
