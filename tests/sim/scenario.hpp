#pragma once

#include <stdexcept>

#include "base/encoding.hpp"
#include "base/time.hpp"

// The text of a scenario. docs/simulator.md describes the lines.

namespace mcpcanary::sim {

/// "35m auth remove A", or without a time, "target search credential=main".
struct Line {
  int number = 0;
  std::string text;
  std::optional<Duration> time;
  std::vector<std::string> words;
  Fields options;

  /// Empty past the last.
  std::string word(std::size_t position) const { return position < words.size() ? words[position] : ""; }
};

using Scenario = std::vector<Line>;

inline constexpr std::size_t scenario_bytes = 1 << 20;

Result<Scenario> parse_scenario(std::string_view text);

/// A line that asks for something that the world does not have.
struct BadLine : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// Moves a line's options into typed values, by name. Throws BadLine for a value of the wrong type.
class Options {
 public:
  explicit Options(Fields given) : rest_(std::move(given)) {}

  void operator()(std::string_view name, std::string& value);
  void operator()(std::string_view name, bool& value);
  void operator()(std::string_view name, int& value);
  void operator()(std::string_view name, Duration& value);
  void operator()(std::string_view name, std::optional<Duration>& value);
  /// Separated by commas.
  void operator()(std::string_view name, std::vector<std::string>& value);

  const Fields& rest() const { return rest_; }
  void expect_no_more() const;

 private:
  std::optional<std::string> take(std::string_view name);

  Fields rest_;
};

}  // namespace mcpcanary::sim
