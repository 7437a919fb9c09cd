#pragma once

#include "base/json.hpp"
#include "daemon/engine/engine.hpp"
#include "tests/sim/models/network.hpp"

namespace mcpcanary::sim {

/// The production engine, with the files and the database that outlive it.
class Monitor {
 public:
  explicit Monitor(Network& network);
  Monitor(const Monitor&) = delete;
  Monitor& operator=(const Monitor&) = delete;
  ~Monitor();

  void start();
  /// As SIGKILL does.
  void crash() { process_.reset(); }
  /// As SIGTERM does. It takes a moment.
  void stop();
  /// Does nothing while it is down, or if the configuration is wrong.
  Result<void> reload();
  /// Runs whatever has become ready on its loop.
  void run_ready();

  bool running() const { return process_ != nullptr; }
  Snapshot snapshot(bool with_keys = true) const { return process_->engine.snapshot(with_keys); }
  /// A connection such as a command has.
  storage::Database& database() { return *database_; }
  Result<std::shared_ptr<const Settings>> read_settings() const;
  const Path& folder() const { return folder_; }

  /// What its next start or reload reads.
  Json config = Json::object();

 private:
  struct Process {
    Process(Network& network, StoredState stored, std::shared_ptr<const Settings> settings)
        : http(loop, network), engine(http, std::move(stored), std::move(settings)) {}
    Task<> stop() {
      co_await engine.stop();
      stopped = true;
    }

    Loop loop;
    NetworkClient http;
    Engine engine;
    bool stopped = false;
  };

  std::unique_ptr<storage::Database> connect() const;

  Network& network_;
  Path folder_;
  std::unique_ptr<storage::Database> database_;
  std::unique_ptr<Process> process_;
};

}  // namespace mcpcanary::sim
