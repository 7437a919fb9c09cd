#pragma once

#include "config/followed_files.hpp"
#include "config/names.hpp"

// Readers for the parts of a configuration file.
namespace mcpcanary {

/// The main file, and those that it leads to.
void read_root(Section& root, Settings& settings, FollowedFiles& files);
void read_process(Section& root, Settings& settings);
void read_listen(Section& root, Listen& out);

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

/// An absolute URI of any scheme, without a fragment.
void read_redirect_uri(Section& section, std::string& out);

/// Reads the keys that a target and `defaults` share, over what `target` has.
void read_checks(Section& section, TargetSettings& target);
/// The same for `labels`, `runbook_url` and `objective`.
void read_ownership(Section& section, TargetSettings& target);
/// Reads "99.9%" as 0.999.
Result<double> parse_objective(std::string_view text);
void set_objective(Section& section, const std::string& key, std::string_view text, TargetSettings& target);
void read_step_checks(Section& section, TargetSettings& target);
CredentialSettings read_credential(Section& section, const std::string& name, const Transport& defaults,
                                   const Settings& settings);
PrometheusSettings read_prometheus(Section& section, const Transport& defaults);
/// Reads `traffic` over what `target` has. In `defaults`, a preset may leave `match` to the targets.
void read_traffic(Section& section, TargetSettings& target);
/// Adds labels to a preset's `match`. Gives what is wrong with them, if anything.
std::optional<std::string> match_traffic(const Labels& labels, TargetSettings& target);
/// Once a target has all its keys: drops a preset that matches nothing, and names what is left.
void settle_traffic(Section& section, TargetSettings& target, const Settings& settings);
ReceiverSettings read_receiver(Section& section, const Transport& defaults);
MaintenanceWindow read_maintenance_window(Section& section);

/// Collects the targets of every file, and keeps those of this shard.
class TargetReader {
 public:
  TargetReader(Settings& settings, Names& names, FollowedFiles& files)
      : settings_(settings), names_(names), files_(files) {}
  /// Gives the target, whichever shard it is in.
  TargetSettings read_item(Section& section, const TargetSettings& defaults);
  /// Reads a Prometheus file_sd file.
  void read_file_sd(FollowedFiles::File& file, const Source& main, const TargetSettings& defaults);
  bool saw_any() const { return saw_any_; }

 private:
  void read_sd_group(Section& group, const TargetSettings& defaults);
  void read_public_name(Section& section, TargetSettings& target);
  /// Gives false for a target that is not picked.
  bool add(Section& section, const std::string& url_key, TargetSettings& target);
  void settle_check_credentials(Section& section, TargetSettings& target) const;
  void load_contract(Section& section, TargetSettings& target);

  Settings& settings_;
  Names& names_;
  FollowedFiles& files_;
  bool saw_any_ = false;
  std::set<std::string> slugs_;
  std::size_t unnamed_public_ = 0;
  /// The contracts that could not be read, each with a file that has been told so.
  std::set<std::pair<std::string, std::string>> unreadable_;
  /// The URL with its address, and the name, credential and labels of each target from a file.
  std::set<std::tuple<std::string, std::string, std::string, Labels>> discovered_;
};

}  // namespace mcpcanary
