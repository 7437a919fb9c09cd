#pragma once

#include <map>

#include "tests/sim/dice.hpp"
#include "tests/sim/scenario.hpp"

namespace mcpcanary::sim {

/// A scenario in the making. It always has the issuer "auth" with the credential "main", and the server "search".
///
/// Compilers differ in the order in which they work out a call's arguments, so no call may have two that draw. The
/// words of a `Words` list are worked out in order.
struct Script : Dice {
  using Dice::Dice;
  using Words = std::initializer_list<std::string>;

  /// Declares something, or adds options to its declaration, in place of any with the same names.
  void declare(const std::string& kind, const std::string& name, Words options = {});
  std::string option(const std::string& kind, const std::string& name, const std::string& key) const;
  std::vector<std::string> names(const std::string& kind) const;
  /// Semicolons part several steps.
  void at(Duration time, Words words);
  void last_until(Duration time) { end = std::max(end, time); }
  std::string maybe(int percent, const std::string& option) { return chance(percent) ? option : ""; }
  std::string text() const;

  Duration end = 1h;
  /// Of the tokens of "auth".
  Duration lifetime{};
  /// Whether something is already planned for the keys of "auth".
  bool keys_taken = false;

 private:
  /// By kind, name and key.
  std::map<std::string, std::map<std::string, std::map<std::string, std::string>>> declarations_;
  std::multimap<Duration, std::string> steps_;
};

/// Writes the scenario that a seed stands for.
std::string generate(std::uint64_t seed);
/// Breaks some part in some way from about that time on. Gives how long it lasts.
Duration add_fault(Script& script, Duration from);
/// Has an operator rotate the keys of "auth" through the gates, in a way that is hard on them.
void add_gated_rotation(Script& script);
/// Adds what happens on any day, up to the script's end.
void add_noise(Script& script);

}  // namespace mcpcanary::sim
