#pragma once

#include "diagnosis/checks/turn.hpp"
#include "diagnosis/reconciler/reconciler.hpp"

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

/// What earlier runs stored for the correlator.
struct Memory {
  /// The open ones, and those that ended lately.
  std::vector<Incident> incidents;
  std::int64_t last_incident_id = 0;
  std::vector<StoredFault> faults;
  KeyHistories keys;
  std::map<std::string, KnownTools> tools;
  std::map<std::string, Baseline> baselines;
  /// Not stored: what marks the incidents that this run opens.
  std::string daemon = {};
};

struct Reconciled {
  std::vector<IncidentChange> incidents;
  /// By check. An empty one is to be deleted.
  std::vector<std::pair<Subject, std::optional<StoredFault>>> faults;
};

/// Passes observations to the checks, and their faults to the reconciler. It does no I/O and reads no clock: the same
/// calls always give the same changes.
class Correlator {
 public:
  explicit Correlator(Memory memory, std::map<std::string, Time> compromised = {});

  Changes configure(Topology topology, Moment now);
  /// An observation of something that is not watched changes nothing.
  Changes observe(Observation observation, Moment now);
  /// Brings the incidents in line with the faults. Its cost grows with `fault_count`.
  Reconciled reconcile(Moment now);
  std::size_t fault_count() const { return state_.faults.records().size(); }

  /// Adds what is known of the target, its issuer and each token's key, as of `evidence.now`.
  void complete(Evidence& evidence) const;
  /// Asks to save what it knows of every target, for a database that has lost that.
  Changes records();
  std::int64_t last_incident_id() const { return reconciler_.last_id(); }
  const KeyHistories& keys() const { return state_.keys; }
  std::vector<KeySetStatus> key_sets() const;

 private:
  Changes finish(correlation::Turn& turn);

  correlation::State state_;
  Reconciler reconciler_;
};

}  // namespace mcpcanary
