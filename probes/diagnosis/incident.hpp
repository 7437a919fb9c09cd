#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "base/json_fwd.hpp"
#include "base/time.hpp"
#include "config/cause.hpp"

namespace mcpcanary {

BOOST_DEFINE_ENUM_CLASS(Scope, monitor, issuer, credential, target)

/// What an incident is about. At most one incident is open for each subject, which is how one fault makes one.
struct Subject {
  Scope scope = Scope::monitor;
  /// The name of the issuer, credential or target.
  std::string owner;
  std::string topic;

  auto operator<=>(const Subject&) const = default;
};

struct TimelineEntry {
  Time at;
  std::string kind;
  std::string message;
};
using Timeline = std::vector<TimelineEntry>;

/// A fault, named and explained.
struct Finding {
  Subject subject;
  Cause cause = Cause::auth_rejected;
  Severity severity = Severity::critical;
  std::vector<Cause> also_possible;
  std::string summary;
  std::vector<std::string> evidence;
  std::string remedy;
  std::string issuer;
  std::string kid;
  /// The labels of the target, for a target's own fault.
  std::map<std::string, std::string> labels;
  /// Until when tokens are stranded, or when something expires.
  std::optional<Time> deadline;
  /// An open incident's words are replaced when this changes, and otherwise stay as first announced.
  std::string gist;
  /// How often the fault is looked at, which scales flap damping. Zero: never damped.
  Duration pace{};
};

/// What a receiver was last told about an incident.
struct Told {
  Subject subject;
  Cause cause = Cause::auth_rejected;
  Severity severity = Severity::critical;
  Time at{};
  std::string issuer;
  std::map<std::string, std::string> labels;

  static Told of(const Finding& finding, Time at) {
    return {finding.subject, finding.cause, finding.severity, at, finding.issuer, finding.labels};
  }
};

struct Incident {
  std::int64_t id = 0;
  Finding finding;
  /// Every target whose failure it has explained.
  std::set<std::string> targets;
  Time opened_at{};
  std::optional<Time> resolved_at;
  std::string resolution;
  std::optional<Time> acknowledged_at;
  /// By receiver.
  std::map<std::string, Told> told;
};

BOOST_DEFINE_ENUM_CLASS(Event, opened, escalated, reminder, resolved)

/// An incident as the API, the command line and webhooks show it.
Json public_json(const Incident& incident);
Json public_json(const Timeline& timeline);

}  // namespace mcpcanary
