#pragma once

#include "config/load.hpp"
#include "daemon/commands/terminal.hpp"
#include "storage/database.hpp"

// How commands come by their settings, database and input.
namespace mcpcanary::commands {

/// --config, else $MCPCANARY_CONFIG, else ./mcpcanary.yaml, else the package's file.
Path config_file(const Common& common);

Exit report_problems(const Problems& problems);

/// Runs `command` if the configuration is valid.
Exit with_settings(const Common& common, const LoadOptions& options, const std::function<Exit(Settings&)>& command);

/// A configuration with the one target that a URL and flags describe. Secrets come from the environment or files.
Result<Settings> settings_from_flags(const std::string& url, const UrlFlags& flags);

inline constexpr const char* flags_need_a_url =
    "these flags describe a bare URL; with a configuration, set its keys instead";

inline bool is_called(const TargetSettings& target, const std::string& name_or_url) {
  return target.name == name_or_url || target.url.text == name_or_url;
}
/// "there is no target 'x'; did you mean 'y'?"
std::string no_such(std::string_view kind, const std::string& name, const std::vector<std::string>& known);
Result<std::shared_ptr<const TargetSettings>> find_target(const Settings& settings, const std::string& name_or_url);

/// From a file, or from standard input if `file` is empty or "-". A pasted "Bearer " is dropped.
Result<Secret> read_token_input(const std::string& file);

}  // namespace mcpcanary::commands
