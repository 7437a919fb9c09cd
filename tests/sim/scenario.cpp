#include "tests/sim/scenario.hpp"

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

Line Line::without_words(std::size_t count) const {
  Line rest = *this;
  rest.words.erase(rest.words.begin(), rest.words.begin() + static_cast<std::ptrdiff_t>(std::min(count, words.size())));
  return rest;
}

std::string span(Duration duration) {
  const auto minutes = duration / 1min;
  const Duration rest = duration % 1min;
  return (minutes > 0 ? fmt::format("{}m", minutes) : "") +
         (rest > 0s || minutes == 0 ? fmt::format("{}s", in_seconds(rest)) : "");
}

Duration duration_in(const std::string& word) {
  const auto parsed = parse_duration(word);
  if (!parsed) throw BadLine(parsed.error());
  return *parsed;
}

void expect_one_of(const std::string& word, const std::vector<std::string>& choices) {
  if (!has(choices, word)) throw BadLine(fmt::format("{} is none of {}", word, join(choices, ", ")));
}

void Options::read(const std::string& text, bool& value) {
  expect_one_of(text, {"true", "false"});
  value = text == "true";
}

void Options::read(const std::string& text, int& value) {
  if (!parse_integer(text)) throw BadLine(text + " is no whole number");
  value = static_cast<int>(*parse_integer(text));
}

void Options::read(const std::string& text, double& share) {
  char* unit = nullptr;
  share = std::strtod(text.c_str(), &unit) / 100;
  const bool valid = std::string_view(unit) == "%" && share > 0 && share <= 1;
  if (!valid) throw BadLine(text + " is no share such as 2.5%");
}

void Options::expect_no_more() const {
  if (!rest_.empty()) throw BadLine("there is no option " + rest_.front().first);
}

}  // namespace mcpcanary::sim
