#pragma once

#include "config/settings.hpp"

namespace mcpcanary {

/// Logs go to standard error, one line each. Under journald a text line starts with its priority instead of the time.
void configure_logging(LogFormat format, LogLevel level);
/// Logging never waits, so a process must call this before it ends. It gives up after a second.
void flush_log();
std::uint64_t log_lines_dropped();

}  // namespace mcpcanary
