#include "tests/sim/scenario.hpp"

#include "base/text.hpp"

namespace mcpcanary::sim {

Result<Scenario> parse_scenario(std::string_view text) {
  Scenario scenario;
  for (int number = 1; !text.empty(); ++number) {
    const std::string_view whole = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(whole.size() + 1, text.size()));
    Line line{number, std::string(trim(whole.substr(0, whole.find('#'))))};
    for (const std::string& word : split(line.text, " \t")) {
      if (const std::size_t equals = word.find('='); equals != std::string::npos) {
        line.options.emplace_back(word.substr(0, equals), word.substr(equals + 1));
      } else if (line.time || !line.words.empty() || word[0] < '0' || word[0] > '9') {
        line.words.push_back(word);
      } else if (const auto time = parse_duration(word)) {
        line.time = *time;
      } else {
        return fail("line {}: {}", number, time.error());
      }
    }
    if (line.text.empty()) continue;
    if (line.words.empty()) return fail("line {}: it names nothing", number);
    scenario.push_back(std::move(line));
  }
  return scenario;
}

std::optional<std::string> Options::take(std::string_view name) {
  const auto found = std::find_if(rest_.begin(), rest_.end(), [&](const auto& option) { return option.first == name; });
  if (found == rest_.end()) return std::nullopt;
  std::string value = std::move(found->second);
  rest_.erase(found);
  return value;
}

void Options::operator()(std::string_view name, std::string& value) { value = take(name).value_or(value); }

void Options::operator()(std::string_view name, bool& value) {
  const auto given = take(name);
  if (given && given != "true" && given != "false") throw BadLine(fmt::format("{} must be true or false", name));
  if (given) value = given == "true";
}

void Options::operator()(std::string_view name, int& value) {
  const auto given = take(name);
  if (given && !parse_integer(*given)) throw BadLine(fmt::format("{} must be a whole number", name));
  if (given) value = static_cast<int>(*parse_integer(*given));
}

void Options::operator()(std::string_view name, std::optional<Duration>& value) {
  const auto given = take(name);
  if (!given) return;
  const auto parsed = parse_duration(*given);
  if (!parsed) throw BadLine(parsed.error());
  value = *parsed;
}

void Options::operator()(std::string_view name, Duration& value) {
  std::optional<Duration> given;
  (*this)(name, given);
  value = given.value_or(value);
}

void Options::operator()(std::string_view name, std::vector<std::string>& value) {
  if (const auto given = take(name)) value = split(*given, ",");
}

void Options::expect_no_more() const {
  if (!rest_.empty()) throw BadLine("there is no option " + rest_.front().first);
}

}  // namespace mcpcanary::sim
