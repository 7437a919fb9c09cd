#pragma once

#include "config/settings.hpp"

// Copies of the followed files as they were last in force, so that a restart does not lose what a broken one had.
namespace mcpcanary {

/// Null if there is no copy, or if it cannot be read.
FileText read_last_good(const Settings& settings, const Path& file);
/// Writes the copies that differ from those of `earlier`, and deletes those of files that are no longer followed.
Result<void> save_last_good(const Settings& settings, const FileTexts& earlier);

}  // namespace mcpcanary
