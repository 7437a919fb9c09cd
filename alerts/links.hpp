#pragma once

#include "config/settings.hpp"
#include "diagnosis/incident.hpp"

namespace mcpcanary {

/// Where an alert sends its reader. Both addresses end in a slash.
struct Links {
  /// Empty without external_url.
  std::string page;
  /// Where the daemon serves its manual: `page`, or else the address that it listens on.
  std::string manual;

  /// `port` is the one that it has got, if the settings leave that open.
  static Links of(const Settings& settings, std::uint16_t port = 0);

  std::string to_incident(const Incident& incident) const;
  /// Adds `--server`, so that it works on the reader's machine.
  std::string command(const std::string& words) const;
  /// The same for each command in backticks that can take it.
  std::string with_commands(std::string text) const;
  std::string to_runbook() const { return manual + "docs/causes.md"; }
  std::string to_runbook(Cause cause) const { return to_runbook() + "#" + name_of(cause); }
};

/// `mcpcanary test-alert` sends an incident that is in no database.
inline bool is_test(const Incident& incident) { return incident.id == 0; }

}  // namespace mcpcanary
