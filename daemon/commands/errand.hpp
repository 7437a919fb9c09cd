#pragma once

#include "probes/http/client.hpp"

namespace mcpcanary::commands {

/// A loop and an HTTP client for a command that does one thing after another.
class Errand {
 public:
  Errand() = default;
  Errand(const Errand&) = delete;
  Errand& operator=(const Errand&) = delete;
  ~Errand() { loop.abandon_tasks(); }

  /// Runs the loop until the task ends.
  template <class T>
  T await(Task<T> task) {
    std::optional<T> result;
    loop.run_until_done(keep(std::move(task), result));
    return std::move(result).value();
  }
  void pause(Duration duration) { loop.run_until_done(sleep_for(duration)); }

  /// Tries until `done` or until patience runs out, with the loop running in between.
  bool wait_for(Duration patience, const std::function<bool()>& done) {
    for (const Instant deadline = steady_now() + patience; !done(); pause(100ms)) {
      if (steady_now() >= deadline) return false;
    }
    return true;
  }

  Loop loop;
  http::Client http{loop};

 private:
  template <class T>
  static Task<> keep(Task<T> task, std::optional<T>& result) {
    result.emplace(co_await std::move(task));
  }
};

}  // namespace mcpcanary::commands
