#pragma once

#include "alerts/courier.hpp"
#include "probes/diagnosis/target_rules.hpp"

// What the loop hands to the thread that renders metrics and the API. Nothing here changes once it is handed over.
namespace mcpcanary {

struct TargetStatus {
  std::shared_ptr<const TargetSettings> settings;
  TargetState state = TargetState::unknown;
  /// Of the latest probe, whether or not an incident is open for it.
  std::optional<Cause> cause;
  std::optional<Reason> reason;
  std::string summary;
  /// Empty while the target is probed without a usable token.
  std::optional<bool> success;
  bool witnesses_accepted = true;
  std::size_t witnesses = 0;
  /// The result of the monitor's own checks of its token; empty without one.
  std::optional<bool> token_valid;
  std::vector<std::string> token_problems;

  int http_status = 0;
  std::string protocol_version;
  std::string server;
  std::optional<std::size_t> tools;
  double seconds = 0;
  std::map<mcp::Phase, double> timings;
  std::optional<Time> certificate_expiry;
  std::optional<Time> probed_at;
  std::optional<Time> healthy_at;

  std::uint64_t probes = 0;
  std::uint64_t failures = 0;
  std::map<Reason, std::uint64_t> rejections;
};

struct CredentialStatus {
  std::string name;
  std::uint64_t mints = 0;
  std::uint64_t mint_failures = 0;
  /// Empty for a static token.
  std::optional<int> mints_left;
  std::optional<Time> token_expires_at;
};

struct KeySetStatus {
  std::string issuer;
  /// Empty when there is no JWKS to watch.
  std::optional<bool> up;
  std::uint64_t changes = 0;
  std::uint64_t fetches = 0;
  Ledger ledger;
};

struct Snapshot {
  Time now{};
  std::vector<std::shared_ptr<const TargetStatus>> targets;
  std::vector<KeySetStatus> key_sets;
  std::vector<CredentialStatus> credentials;
  /// Oldest first.
  std::vector<std::shared_ptr<const Incident>> open_incidents;
  std::vector<ReceiverStatus> receivers;
  double scheduler_lag = 0;
  std::uint64_t probes_discarded = 0;
  bool database_healthy = true;
  std::size_t database_backlog = 0;
  bool token_store_healthy = true;
  bool config_current = true;
  Time config_loaded_at{};

  std::map<TargetState, std::size_t> targets_by_state() const {
    std::map<TargetState, std::size_t> counts;
    for_each_enumerator<TargetState>([&](TargetState state, const char* /*name*/) { counts[state] = 0; });
    for (const auto& target : targets) ++counts[target->state];
    return counts;
  }
};

}  // namespace mcpcanary
