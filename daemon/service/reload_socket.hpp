#pragma once

#include <functional>

#include "base/async.hpp"
#include "base/result.hpp"

// A signal cannot say how a reload ended, so `mcpcanary reload` asks through a socket. That is named after the daemon's
// process id, since the file that says where its port and database are may be the broken one.
namespace mcpcanary {

/// Serves root and the daemon's own user, until the loop ends.
Result<void> serve_reloads(Loop& loop, std::function<Task<Result<std::string>>()> reload);

/// Waits until the daemon has reloaded, or gives why it has not.
/// Gives a line for each mistake in the files that the daemon has skipped.
Result<std::string> ask_to_reload(int process);

}  // namespace mcpcanary
