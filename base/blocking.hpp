#pragma once

#include <functional>
#include <stop_token>

#include "base/async.hpp"
#include "base/files.hpp"
#include "base/secret.hpp"

// Calls that block, made without holding up the loop. Under a VirtualClock they are made at once, on its thread.
namespace mcpcanary {

/// Runs a job on a thread of its own, as soon as one can be started, and passes on its exception. Destroying the task
/// asks the job to stop and waits for it, so the job may use the caller's variables.
Task<> run_on_thread(std::function<void(std::stop_token)> job);

/// The same for work on files, of which only so much runs at once.
Task<> run_on_disk(std::function<void()> job);
/// `write_private_file`, by `run_on_disk`.
Task<Result<void>> save_private_file(Path path, Secret content);

}  // namespace mcpcanary
