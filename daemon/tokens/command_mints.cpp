#include "daemon/tokens/command_mints.hpp"

#include "base/limits.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

Path note_file_of(const Path& database) { return database.string() + ".check"; }

}  // namespace

void note_command_mint(const Path& database, Time until) {
  // The command may run as root. A lock file is created for the folder's owner, whom the daemon runs as.
  const Path file = note_file_of(database);
  if (const auto created = try_lock_file(file))
    std::ignore = write_private_file(file, std::to_string(until.time_since_epoch().count()));
}

std::optional<Time> last_command_mint(const Path& database) {
  if (database.empty()) return std::nullopt;
  const auto milliseconds = parse_integer(read_file(note_file_of(database), limits::kibibyte).value_or(""));
  return milliseconds ? std::optional(Time(Duration(*milliseconds))) : std::nullopt;
}

}  // namespace mcpcanary
