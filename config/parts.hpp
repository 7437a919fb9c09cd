#pragma once

#include "config/section.hpp"

// Readers for the parts of a configuration file.
namespace mcpcanary {

/// The whole file.
void read_root(Section& root, Settings& settings);

/// Reads `tls`, `proxy` and `allow_insecure_http` over the given defaults.
Transport read_transport(Section& section, Transport transport);
void read_headers(Section& section, std::vector<std::pair<std::string, SecretSource>>& out);
void read_cadence(Section& section, Cadence& cadence);
void read_severities(Section& section, SeverityOverrides& overrides);
/// Reads a URL that is itself a secret.
void read_secret_url(Section& section, const std::string& key, const Transport& transport, SecretSource& out);
/// Rejects `key` if a secret sent to `url` would cross the network unencrypted.
void require_private(Section& section, const std::string& key, const Url& url, const Transport& transport);
void check_name(Section& section, const std::string& key, const std::string& name);

void check_credential_name(Section& section, const std::string& name, const Settings& settings,
                           const std::string& key = "credential");
/// An absolute URI of any scheme, without a fragment.
void read_redirect_uri(Section& section, std::string& out);

/// Reads the keys that a target and `defaults` share, over what `target` has.
void read_checks(Section& section, TargetSettings& target);
void read_step_checks(Section& section, TargetSettings& target);
CredentialSettings read_credential(Section& section, const std::string& name, const Transport& defaults,
                                   const Path& database);
PrometheusSettings read_prometheus(Section& section, const Transport& defaults);
/// Reads `traffic` over what `target` has. In `defaults`, a preset may leave `match` to the targets.
void read_traffic(Section& section, TargetSettings& target);
/// Adds labels to a preset's `match`. Gives what is wrong with them, if anything.
std::optional<std::string> match_traffic(const Labels& labels, TargetSettings& target);
/// Once a target has all its keys: drops a preset that matches nothing, and names what is left.
void settle_traffic(Section& section, TargetSettings& target, const Settings& settings);
ReceiverSettings read_receiver(Section& section, const Transport& defaults);
MaintenanceWindow read_maintenance_window(Section& section);

/// Collects the targets of the main file and of `target_files`, and keeps those of this shard.
class TargetReader {
 public:
  TargetReader(Settings& settings, TargetSettings defaults) : settings_(settings), defaults_(std::move(defaults)) {}
  void read_item(Section& section);
  /// Reads a Prometheus file_sd file.
  void read_file_sd(const Path& path, const Source& main);
  bool saw_any() const { return !names_.empty(); }

 private:
  void read_sd_group(Section& group);
  /// Gives false for a target that is not picked.
  bool add(Section& section, const std::string& url_key, TargetSettings target);
  void settle_check_credentials(Section& section, TargetSettings& target) const;
  void load_contract(Section& section, TargetSettings& target);

  Settings& settings_;
  TargetSettings defaults_;
  std::set<std::string> names_;
  /// By file. Null for one that could not be read.
  std::map<std::string, std::shared_ptr<const contract::Contract>> contracts_;
  /// The URL with its address, and the name, credential and labels of each target from a file.
  std::set<std::tuple<std::string, std::string, std::string, Labels>> discovered_;
};

}  // namespace mcpcanary
