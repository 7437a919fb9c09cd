#include "config/names.hpp"

namespace mcpcanary {

bool Names::claim(Section& section, const std::string& key, const std::string& kind, const std::string& name) {
  const Place here = section.place_of(key);
  const auto [first, is_new] = places_[kind].try_emplace(name, here);
  if (is_new || name.empty()) return true;
  section.reject(key, fmt::format("duplicate name: another {} is called '{}', at {}", kind, printable(name),
                                  first->second.text()));
  section.source().problems.back().crosses_files = first->second.file != here.file;
  return false;
}

void Names::want_credential(Section& section, const std::string& key, const std::string& name,
                            const Settings& settings) {
  if (name.empty() || name == "none" || settings.credentials.contains(name)) return;
  wanted_.emplace_back(name, section.problem_at(key, fmt::format("there is no credential '{}'", printable(name))));
}

void Names::report_missing_credentials(const Settings& settings, Problems& problems) {
  std::vector<std::string> known;
  for (const auto& entry : settings.credentials) known.push_back(entry.first);
  for (auto& [name, problem] : std::exchange(wanted_, {})) {
    if (settings.credentials.contains(name)) continue;
    const std::string hint = did_you_mean(name, known);
    problem.message += hint;
    problem.for_alerts += hint;
    problem.crosses_files = true;
    problems.push_back(std::move(problem));
  }
}

}  // namespace mcpcanary
