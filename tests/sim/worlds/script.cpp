#include "tests/sim/worlds/script.hpp"

namespace mcpcanary::sim {

void Script::declare(const std::string& kind, const std::string& name, Words options) {
  auto& declared = declarations_[kind][name];
  for (const std::string& option : split(join(options, " "), " "))
    declared[option.substr(0, option.find('='))] = option.substr(option.find('=') + 1);
}

std::string Script::option(const std::string& kind, const std::string& name, const std::string& key) const {
  const auto& declared = declarations_.at(kind).at(name);
  return declared.contains(key) ? declared.at(key) : "";
}

std::vector<std::string> Script::names(const std::string& kind) const {
  std::vector<std::string> all;
  if (!declarations_.contains(kind)) return all;
  for (const auto& entry : declarations_.at(kind)) all.push_back(entry.first);
  return all;
}

void Script::at(Duration time, Words words) {
  for (const std::string& step : split(join(words, " "), ";"))
    steps_.emplace(std::max<Duration>(time, 0s), join(split(step, " "), " "));
}

std::string Script::text() const {
  std::string text;
  for (const char* kind :
       {"seed", "address", "gateway", "issuer", "server", "prometheus", "receiver", "credential", "target"}) {
    for (const std::string& name : names(kind)) {
      text += fmt::format("{} {}", kind, name);
      for (const auto& [key, value] : declarations_.at(kind).at(name)) text += fmt::format(" {}={}", key, value);
      text += '\n';
    }
  }
  for (const auto& [time, step] : steps_) {
    if (time < end) text += fmt::format("{:<14}{}\n", span(time), step);
  }
  return text + fmt::format("{:<14}end\n", span(end));
}

}  // namespace mcpcanary::sim
