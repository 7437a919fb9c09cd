#pragma once

#include "config/settings.hpp"
#include "diagnosis/incident.hpp"

namespace mcpcanary {

/// Where an alert comes from, and where it sends its reader. Both addresses end in a slash.
struct Links {
  /// Empty without external_url.
  std::string page;
  /// Where the daemon serves its manual: `page`, or else the address that it listens on.
  std::string manual;
  std::string region = {};
  /// The `runbook_url` of each target that has one.
  std::shared_ptr<const std::map<std::string, std::shared_ptr<const std::string>>> runbooks = {};

  /// `port` is the one that it has got, if the settings leave that open.
  static Links of(const Settings& settings, std::uint16_t port = 0);

  std::string to_incident(const Incident& incident) const;
  /// Adds `--server`, so that it works on the reader's machine.
  std::string command(const std::string& words) const;
  /// The same for each command in backticks that can take it.
  std::string with_commands(std::string text) const;
  std::string to_runbook() const { return manual + "docs/causes.md"; }
  std::string to_runbook(Cause cause) const { return to_runbook() + "#" + name_of(cause); }
  /// The target's own, if the subject is a target that has one.
  std::string to_runbook(const Subject& subject, Cause cause) const;
  /// The same, and for a group the one that all its targets have.
  std::string to_runbook(const Incident& incident) const;
  /// " (from eu-west)", or nothing.
  std::string from_region() const { return region.empty() ? "" : " (from " + region + ")"; }
};

/// `mcpcanary test-alert` sends an incident that is in no database.
inline bool is_test(const Incident& incident) { return incident.id == 0; }

}  // namespace mcpcanary
