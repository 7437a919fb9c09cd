#pragma once

#include <fmt/format.h>

#include <stdexcept>

#include "base/encoding.hpp"
#include "base/text.hpp"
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
  Line without_words(std::size_t count) const;
};

using Scenario = std::vector<Line>;

inline constexpr std::size_t scenario_bytes = 1 << 20;

Result<Scenario> parse_scenario(std::string_view text);

/// A line that asks for something that the world does not have.
struct BadLine : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// "35m12.5s"
std::string span(Duration duration);
/// Both throw BadLine.
Duration duration_in(const std::string& word);
void expect_one_of(const std::string& word, const std::vector<std::string>& choices);

/// Moves a line's options into typed values, by name. Throws BadLine for a value of the wrong type.
class Options {
 public:
  explicit Options(Fields given) : rest_(std::move(given)) {}

  template <class Value>
  void operator()(std::string_view name, Value& value) {
    const auto given = std::ranges::find(rest_, name, &Fields::value_type::first);
    if (given == rest_.end()) return;
    read(given->second, value);
    rest_.erase(given);
  }

  const Fields& rest() const { return rest_; }
  void expect_no_more() const;

 private:
  static void read(const std::string& text, std::string& value) { value = text; }
  static void read(const std::string& text, std::vector<std::string>& value) { value = split(text, ","); }
  static void read(const std::string& text, Duration& value) { value = duration_in(text); }
  static void read(const std::string& text, std::optional<Duration>& value) { value = duration_in(text); }
  static void read(const std::string& text, bool& value);
  static void read(const std::string& text, int& value);
  static void read(const std::string& text, double& share);

  Fields rest_;
};

}  // namespace mcpcanary::sim
