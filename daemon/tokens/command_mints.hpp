#pragma once

#include "base/files.hpp"
#include "base/time.hpp"

// An issuer may revoke the daemon's token when it gives one to `check` or `audit`. Those leave a note beside the
// database, so that the daemon does not take that for a fault.

namespace mcpcanary {

/// Says that a command needs its token until then. The note is only a courtesy, so a failure to write it is ignored.
void note_command_mint(const Path& database, Time until);
std::optional<Time> last_command_mint(const Path& database);

}  // namespace mcpcanary
