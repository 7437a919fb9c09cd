#pragma once

#include "diagnosis/correlator/changes.hpp"
#include "diagnosis/correlator/state.hpp"

namespace mcpcanary {

struct KeySetStatus {
  std::string issuer;
  /// Empty when there is no JWKS to watch.
  std::optional<bool> up;
  std::uint64_t changes = 0;
  std::uint64_t fetches = 0;
  /// Without its acceptances.
  KeyHistory history;
};

/// Decides which failures are one fault, and when an incident opens, changes, merges and ends. It does no I/O and
/// reads no clock: the same calls always give the same changes.
class Correlator {
 public:
  /// Starts from what earlier runs stored.
  Correlator(OpenIncidents incidents, KeyHistories keys, std::map<std::string, KnownTools> tools,
             std::map<std::string, Time> compromised, std::map<std::string, Baseline> baselines = {});

  Changes configure(Topology topology, Moment now);
  /// An observation of something that is not watched changes nothing.
  Changes observe(Observation observation, Moment now);
  std::vector<IncidentChange> take_incident_changes() { return state_.incidents.take_changes(); }

  /// Adds what is known of the target, its issuer and each token's key, as of `evidence.now`.
  void complete(Evidence& evidence) const;
  /// Asks to save what it knows of every target, for a database that has lost that.
  Changes records() const;
  std::int64_t last_incident_id() const { return state_.incidents.last_id(); }
  const KeyHistories& keys() const { return state_.keys; }
  std::vector<KeySetStatus> key_sets() const;

 private:
  correlation::State state_;
};

}  // namespace mcpcanary
