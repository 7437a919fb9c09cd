#pragma once

#include <map>
#include <random>
#include <set>
#include <string>
#include <vector>

#include "base/time.hpp"

namespace mcpcanary::sim {

/// "35m12.5s"
std::string span(Duration duration);

// The times that docs/evidence.md promises at default settings.
inline constexpr Duration one_poll = 15s;
inline constexpr Duration two_polls = 25s;
inline constexpr Duration one_probe = 70s;
inline constexpr Duration two_probes = 135s;
inline constexpr Duration usual_end = 165s;
/// For a repair that only a refused witness, or a new token, can show.
inline constexpr Duration slow_end = 12min;

/// A scenario in the making. It always has the issuer "auth", the credential "main", and the servers and targets
/// "search" and "billing".
struct Script {
  explicit Script(std::uint64_t seed) : random(seed) {}

  bool chance(int percent) { return static_cast<int>(random() % 100) < percent; }
  Duration between(Duration least, Duration most) { return least + Duration(random() % (most - least + 1ms).count()); }
  template <class T>
  T one_of(std::initializer_list<T> choices) {
    return choices.begin()[random() % choices.size()];
  }

  void at(Duration time, const std::string& step) { steps.emplace_back(time, step); }
  /// Adds what is expected from `fault_at` on, and chooses `repair_at`.
  void expect(const std::string& expected, Duration within, const std::string& more = "");
  /// Adds the steps at `repair_at`, and expects the end of that incident.
  void repair(std::initializer_list<std::string> repairs, Duration ends_within);
  /// Publishes key N, waits for the servers' caches, and signs with it at `when`.
  void switch_key(Duration when);
  void set_everywhere(Duration when, const std::string& options);
  Duration next_mint() const { return lifetime / 2; }
  std::string text();

  /// std::mt19937_64 gives the same numbers everywhere; the library's distributions do not.
  std::mt19937_64 random;
  Duration lifetime = 1h;
  /// Of the fault that is being written: its server, its start, its repair and its cause.
  std::string victim = "search";
  Duration fault_at{};
  Duration repair_at{};
  std::string cause;
  Duration end{};

  /// The options of each server's declaration.
  std::map<std::string, std::string> servers = {{"search", ""}, {"billing", ""}};
  /// Options to add to the other declarations.
  std::string issuer;
  std::string credential;
  /// For every credential.
  std::string key_policy;
  std::string target;
  /// Whether, between the fault and its repair, nobody renews a refresh token that a crash has spent.
  bool unattended = false;
  /// No unused key comes and goes. Nothing would tell its removal from that of a key which signs users' tokens.
  bool keeps_keys = false;
  /// Whether the target "docs", if there is one, has a credential of its own.
  bool second_credential = true;
  std::vector<std::string> first_declarations;
  std::vector<std::string> declarations;
  std::vector<std::pair<Duration, std::string>> steps;
};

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
    /// It decides whether the issuer answers.
    availability = 16,
    /// It is a fault of the server "search" alone, which can have only one at a time.
    server = 32,
    /// It can also be the second fault of a world.
    second = 64,
  };

  const char* name;
  int needs;
  /// Adds the fault, the repair and what is expected of the monitor.
  void (*write)(Script&);
};

std::vector<Fault> key_faults();
std::vector<Fault> issuer_faults();
std::vector<Fault> server_faults();
std::vector<Fault> client_faults();
std::vector<Fault> gate_faults();
std::vector<Fault> traffic_faults();
/// Writes a world in which nobody may be paged.
void write_healthy(Script& script);

}  // namespace mcpcanary::sim
