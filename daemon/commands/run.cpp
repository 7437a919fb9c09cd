#include "base/json.hpp"
#include "base/text.hpp"
#include "daemon/commands/setup.hpp"
#include "daemon/service/logging.hpp"
#include "daemon/service/reload_socket.hpp"
#include "daemon/service/service.hpp"

namespace mcpcanary::commands {

Exit run(const Common& common, bool reload_on_change) {
  defer_reloads();
  auto config = LoadedConfig::load(config_file(common));
  if (!config) return report_problems(config.error());
  const auto ran = run_service(std::move(*config), reload_on_change);
  flush_log();
  return ran ? Exit::healthy : complain(Exit::failed, ran.error());
}

Exit reload(const Common& common, int process) {
  const auto reloaded = ask_to_reload(process);
  const std::vector<std::string> skipped = split(reloaded.value_or(""), "\n");
  if (common.json)
    say_json({{"reloaded", reloaded.has_value()},
              {"skipped", skipped},
              {"error", reloaded ? Json() : Json(reloaded.error())}});
  if (!reloaded) return complain(Exit::failed, reloaded.error());
  if (!common.json)
    say("The daemon has reloaded its configuration{}.", skipped.empty() ? "" : ", except for broken files");
  for (const std::string& problem : skipped) remark("warning: " + problem);
  return Exit::healthy;
}

}  // namespace mcpcanary::commands
