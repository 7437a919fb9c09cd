#pragma once

#include "probes/http/curl_client.hpp"

namespace mcpcanary::commands {

/// A loop and an HTTP client for a command that does one thing after another.
class CommandLoop {
 public:
  CommandLoop() = default;
  CommandLoop(const CommandLoop&) = delete;
  CommandLoop& operator=(const CommandLoop&) = delete;
  ~CommandLoop() { loop.abandon_tasks(); }

  /// Runs the loop until the task ends.
  template <class T>
  T await(Task<T> task) {
    std::optional<T> result;
    loop.run_until_done(keep(std::move(task), result));
    return std::move(result).value();
  }
  void pause(Duration duration) { loop.run_until_done(sleep_for(duration)); }

  /// Tries until `done` or until the timeout, with the loop running in between.
  bool wait_for(Duration timeout, const std::function<bool()>& done) {
    for (const Instant deadline = steady_now() + timeout; !done(); pause(100ms)) {
      if (steady_now() >= deadline) return false;
    }
    return true;
  }

  Loop loop;
  http::CurlClient http{loop};

 private:
  template <class T>
  static Task<> keep(Task<T> task, std::optional<T>& result) {
    result.emplace(co_await std::move(task));
  }
};

}  // namespace mcpcanary::commands
