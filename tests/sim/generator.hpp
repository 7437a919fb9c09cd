#pragma once

#include <random>
#include <string>
#include <vector>

#include "base/time.hpp"

// Writes the scenario that a seed stands for.

namespace mcpcanary::sim {

/// A scenario in the making. It always has the issuer "auth", the credential "main", and the servers and targets
/// "search" and "billing". A fault of one server is a fault of "search".
struct Script {
  explicit Script(std::uint64_t seed) : random(seed) {}

  bool chance(int percent) { return static_cast<int>(random() % 100) < percent; }
  Duration between(Duration least, Duration most) { return least + Duration(random() % (most - least + 1ms).count()); }
  template <class T>
  T one_of(std::initializer_list<T> choices) {
    return choices.begin()[random() % choices.size()];
  }

  void at(Duration time, const std::string& step) { steps.emplace_back(time, step); }

  /// std::mt19937_64 gives the same numbers everywhere; the library's distributions do not.
  std::mt19937_64 random;
  Duration lifetime = 1h;
  /// When the fault begins, and when it is repaired.
  Duration fault_at{};
  Duration repair_at{};
  std::vector<std::string> servers;
  /// Options to add to the declarations.
  std::string issuer;
  std::string credential;
  /// For every credential.
  std::string key_policy;
  std::string server;
  std::string target;
  /// Options for the monitor's crashes.
  std::string crash;
  std::vector<std::string> declarations;
  std::vector<std::pair<Duration, std::string>> steps;
};

/// "35m12.5s"
std::string span(Duration duration);

/// One way for a world to go wrong.
struct Fault {
  enum Needs {
    nothing = 0,
    /// The monitor can name it only from what the server says.
    words = 1,
    /// It takes over the issuer, which then has no cache, and no rotation of its own under way.
    issuer = 2,
    /// It chooses the credential's type.
    credential = 4,
    /// The monitor would refuse to start while it lasts.
    running_monitor = 8,
  };

  const char* name;
  int needs;
  /// Adds the fault, the repair and what is expected of the monitor.
  void (*write)(Script&);
};

const std::vector<Fault>& faults();

struct Generated {
  /// The name of the fault, or "healthy".
  std::string kind;
  std::string text;
};

Generated generate(std::uint64_t seed);

}  // namespace mcpcanary::sim
