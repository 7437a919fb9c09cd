#pragma once

#include "config/settings.hpp"

namespace mcpcanary {

/// Logs go to standard error, one line each. Under journald a text line starts with its priority instead of the time.
void configure_logging(LogFormat format, LogLevel level);

}  // namespace mcpcanary
