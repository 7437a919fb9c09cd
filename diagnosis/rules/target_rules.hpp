#pragma once

#include "diagnosis/evidence.hpp"

namespace mcpcanary {

BOOST_DEFINE_ENUM_CLASS(TargetState, unknown, up, degraded, down)

/// A cause, with the evidence for it.
struct Diagnosis {
  Cause cause;
  /// The token and the answer that show it.
  Trial trial;
  /// Shown by experiment, so that it need not wait for failure_threshold.
  bool confirmed = false;
  std::vector<Cause> also_possible = {};
  /// The id of the key at fault, for an issuer's cause.
  std::string key = {};
};

struct Verdict {
  TargetState state = TargetState::unknown;
  /// A failure that a fault of the issuer or the credential explains, and that joins their incident.
  std::optional<Diagnosis> shared;
  /// A failure of the target's own.
  std::optional<Diagnosis> own;
  /// A token was refused and then accepted again.
  bool brief_refusal = false;

  const std::optional<Diagnosis>& diagnosis() const { return shared ? shared : own; }
};

inline constexpr int brief_refusals_for_incident = 3;
inline constexpr std::size_t brief_refusal_window = 20;

/// Names the cause of whatever failed.
Verdict diagnose(const Evidence& evidence);

/// Whether the ledger already explains a refusal of this token, so that no experiment is needed.
bool explained_by_ledger(const Trial& trial);

}  // namespace mcpcanary
