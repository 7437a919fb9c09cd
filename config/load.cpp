#include "config/load.hpp"

#include <glob.h>

#include "base/handle.hpp"
#include "config/parts.hpp"

namespace mcpcanary {
namespace {

/// A command that probes a few targets runs where their secrets are, and no others.
void excuse_unused_secrets(const Settings& settings, Source& source) {
  std::vector<std::string> used;
  for (const auto& target : settings.targets) {
    if (!source.options.picks(*target)) continue;
    for (const std::string& name : target->credentials()) used.push_back("credentials." + printable(name, 80) + ".");
    if (target->traffic_source) used.emplace_back("prometheus.");
  }
  constexpr std::array optional = {"credentials.", "prometheus.", "receivers",     "maintenance", "api_token",
                                   "admin_token",  "listen",      "heartbeat_url", "external_url"};
  std::erase_if(source.problems, [&](const Problem& problem) {
    const auto covers = [&](std::string_view prefix) { return problem.lacks.starts_with(prefix); };
    return std::ranges::any_of(optional, covers) && std::ranges::none_of(used, covers);
  });
}

}  // namespace

std::optional<std::string> process_environment(const std::string& name) {
  const char* value = std::getenv(name.c_str());
  return value == nullptr ? std::nullopt : std::optional<std::string>(value);
}

Result<Settings, Problems> parse_settings(const std::string& text, const Path& file, const LoadOptions& options) {
  Problems of_syntax;
  const auto root = parse_document(text, file.string(), of_syntax);
  FollowedFiles files(options);
  const Assemble assemble = [&](Problems& problems) {
    problems = of_syntax;
    Settings settings{.file = file};
    Source source{file.string(), file.parent_path(), options, problems};
    const auto read = [&](Section& section) { read_root(section, settings, files); };
    if (root) Section::visit(source, *root, "", std::max(root->line, 1), read);
    if (options.picks) excuse_unused_secrets(settings, source);
    std::sort(problems.begin(), problems.end());
    problems.erase(std::unique(problems.begin(), problems.end()), problems.end());
    return settings;
  };
  Problems problems;
  Result<Settings, Problems> settings =
      options.skips_broken_files ? skip_broken_files(files, assemble, options.running == nullptr) : assemble(problems);
  if (!problems.empty()) return tl::unexpected(problems);
  if (!settings) return settings;
  files.describe(*settings);
  settings->targets_by_file.clear();
  return settings;
}

Result<std::string, Problems> read_config_file(const Path& file) {
  return read_file(file, limits::config_bytes).map_error([&](const std::string& error) {
    return Problems{{file.string(), 0, error}};
  });
}

Result<Settings, Problems> load_settings(const Path& file, const LoadOptions& options) {
  return read_config_file(file).and_then([&](const std::string& text) { return parse_settings(text, file, options); });
}

Listen configured_listen(const Path& file) {
  Problems ignored;
  Source source{file.string(), file.parent_path(), {.needs_secrets = false}, ignored};
  Listen listen;
  if (const auto root = parse_document(read_config_file(file).value_or(""), source.file, ignored))
    Section::visit(source, *root, "", 1, [&](Section& section) { read_listen(section, listen); });
  return listen;
}

std::vector<Path> matching_files(const std::vector<Path>& patterns, const Path& main) {
  std::set<Path> files;
  for (const auto& pattern : patterns) {
    glob_t found{};
    const Handle<glob_t, globfree> owner(&found);
    // A name without wildcards is returned even if it is missing, so that a typing error gets reported.
    if (glob(pattern.c_str(), GLOB_NOMAGIC, nullptr, &found) == 0) {
      files.insert(found.gl_pathv, found.gl_pathv + found.gl_pathc);
    }
  }
  std::error_code missing;
  std::erase_if(files, [&](const Path& file) { return std::filesystem::equivalent(file, main, missing); });
  return {files.begin(), files.end()};
}

}  // namespace mcpcanary
