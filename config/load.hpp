#pragma once

#include <functional>

#include "config/document.hpp"
#include "config/settings.hpp"

namespace mcpcanary {

std::optional<std::string> process_environment(const std::string& name);

struct LoadOptions {
  std::function<std::optional<std::string>(const std::string&)> environment = process_environment;
  /// False for commands that only open the database: a missing secret is then no error.
  bool needs_secrets = true;
  /// Whether to read `target_files` even so.
  bool needs_target_files = false;
  /// False for the command that writes them. Without `needs_secrets`, only `validate` reads them.
  bool needs_contracts = true;
  /// If it is set, only what these targets use must have its secrets and files. The others stay, and are of no use.
  std::function<bool(const TargetSettings&)> picks = {};
  /// Whether a broken included file, target file or contract gives way to its last good version, or is left out.
  bool skips_broken_files = false;
  /// For a reload: the settings in force, which have those versions. Otherwise they come from beside the database.
  const Settings* running = nullptr;
  /// For `validate`: every file is read, and the settings say where each thing is.
  bool only_validates = false;
  bool all_shards = false;
};

/// Gives the settings, or every problem in order of file and line. `file` anchors relative paths.
Result<Settings, Problems> parse_settings(const std::string& text, const Path& file, const LoadOptions& options = {});
Result<std::string, Problems> read_config_file(const Path& file);
Result<Settings, Problems> load_settings(const Path& file, const LoadOptions& options = {});

Result<contract::Contract> read_contract(const Path& file);

/// The file's `listen`, or else the default, whatever is wrong with the rest. A daemon outlives a bad edit of its file.
Listen configured_listen(const Path& file);

/// The files that `include` or `target_files` names right now. A pattern that matches the main file does not name it.
std::vector<Path> matching_files(const std::vector<Path>& patterns, const Path& main);

}  // namespace mcpcanary
