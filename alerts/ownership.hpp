#pragma once

#include "config/settings.hpp"
#include "diagnosis/incident.hpp"

// Whose job it is to mend a fault, and which receivers are theirs. No I/O.
namespace mcpcanary {

/// The targets that an incident puts at risk: its own target, or all those of its issuer, credential or file.
using Audience = std::vector<const TargetSettings*>;

/// Something besides a target that can be a receiver's concern: a credential, a file or the monitor.
struct Owner {
  Scope scope = Scope::monitor;
  std::string name;
  Labels labels;
};

struct Responsibility {
  std::vector<Owner> owners;
  /// The targets whose teams are alerted, since the fault is theirs or nobody else's.
  Audience alerted;
  /// Those whose teams can only wait for an owner.
  Audience at_risk;

  /// The labels that all the owners of a fault that is no target's own have in common.
  Labels common_labels(Scope scope) const;
};

/// `credentials` are those that the finding is about: its own, or all of its issuer's.
Responsibility responsibility_for(const Finding& finding, Audience audience,
                                  const std::vector<std::string>& credentials, const Settings& settings);

bool has_labels(const Labels& labels, const Labels& wanted);
/// By `labels`, or by the file that it is in.
bool concerns(const ReceiverSettings& receiver, Scope scope, const std::string& name, const Labels& labels);
/// By `min_severity` and `causes`.
bool takes(const ReceiverSettings& receiver, Cause cause, Severity severity);
bool routes_to(const ReceiverSettings& receiver, const Finding& finding, const Responsibility& responsibility);

}  // namespace mcpcanary
