#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "base/encoding.hpp"
#include "base/time.hpp"
#include "diagnosis/cause.hpp"
#include "diagnosis/traffic.hpp"

namespace mcpcanary {

/// What an incident is about. At most one incident is open for each subject, which is how one fault makes one.
struct Subject {
  Scope scope = Scope::monitor;
  /// The name of the issuer, credential, target or file.
  std::string owner;
  Topic topic = Topic::health;
  /// The id of the key, for a topic that concerns one.
  std::string key;

  /// Whether it is a fault of a rotation.
  bool is_about_keys() const { return topic == Topic::key || topic == Topic::unpublished; }
  auto operator<=>(const Subject&) const = default;
};

// clang-format off
BOOST_DEFINE_ENUM_CLASS(EntryKind,
    last_healthy, key_published, key_signing, key_removed, key_returned,
    evidence, opened, escalated, updated, target_affected, relapsed, damped, resolved,
    acknowledged, muted, delivered, delivery_delayed, delivery_failed, action, impact)
// clang-format on

struct TimelineEntry {
  Time at;
  EntryKind kind;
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
  /// The labels of the target, for a target's own fault. The notifier sets those of the owner, for another that has
  /// one.
  std::map<std::string, std::string> labels;
  /// Until when tokens are stranded, or when something expires.
  std::optional<Time> deadline;
  /// An open incident's words are replaced when this changes, and otherwise stay as first announced.
  std::string wording_key;
  /// How often the fault is looked at, which scales flap damping. Zero: never damped.
  Duration check_interval{};
  /// Only a token that has just been minted can show that the fault is over.
  bool only_new_tokens = false;
  /// The tokens are revoked by the monitor's own mints.
  bool caused_by_mints = false;
  /// Only real users' refusals show it, and its summary gives their figures.
  bool from_traffic = false;
  /// For a group: the issuer that its subject names has broken the members.
  bool issuers_doing = false;

  /// For when the remedy has been followed. Should the fault come back, so does its own wording.
  void note_repair(const std::string& left_to_do) {
    if (std::exchange(remedy, left_to_do) != left_to_do) wording_key = "repaired";
  }
};

/// A target in a group, with what its own incident would have said. Routes, silences and alert labels go by this.
struct Member {
  Cause cause = Cause::auth_rejected;
  Severity severity = Severity::critical;
  std::string issuer;
  std::map<std::string, std::string> labels;

  bool operator==(const Member&) const = default;
};

/// By the name of the target.
using Members = std::map<std::string, Member>;

/// A finding with the subject, severity and wording that the table of causes gives it. `values` fill the wording.
Finding finding_of(Cause cause, const std::string& owner, const Fields& values, bool managed = false);

/// What a receiver was last told about an incident.
struct Notified {
  Subject subject;
  Cause cause = Cause::auth_rejected;
  Severity severity = Severity::critical;
  Time at{};
  std::string issuer;
  std::map<std::string, std::string> labels;
  /// Only for a receiver that keeps an entry for each member of a group.
  Members members = {};
  /// For a receiver with `route_by`: each set of values that those labels have among the targets at risk.
  std::set<std::map<std::string, std::string>> routes = {};
  bool acknowledged = false;
  bool knows_impact = false;
  /// The incident's `alarms` at the time.
  int alarms = 0;
  /// For a pager: how often its alert has been replaced by a new one, so that it would ring.
  int replacements = 0;

  static Notified of(const Finding& finding, Time at) {
    return {finding.subject, finding.cause, finding.severity, at, finding.issuer, finding.labels};
  }
};

struct TargetDetail {
  std::string url;
  std::map<std::string, std::string> labels;

  bool operator==(const TargetDetail&) const = default;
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
  std::map<std::string, Notified> notified;
  /// For a group: the targets that are failing with it now.
  Members members;
  /// Only in an incident from format 1: other subjects of the same fault, such as the second key of one rotation.
  std::set<Subject> related;
  /// It ended because this incident goes on in its place.
  std::optional<std::int64_t> merged_into;
  /// Of its first few targets, by name.
  std::map<std::string, TargetDetail> target_details = {};
  std::optional<Impact> impact = {};
  /// The targets whose spike of refusals it explains at present.
  std::set<std::string> spiking = {};
  /// How often it has called for attention anew, as by turning critical. An acknowledgement lasts until the next time.
  int alarms = 0;
  /// How many of its targets this copy leaves out, for a receiver that shows only the first few.
  std::size_t unlisted_targets = 0;
  /// The targets that depend on the broken thing, and that have not failed because of it.
  std::set<std::string> at_risk = {};
  /// Whether it ended because its fault did, so that a relapse reopens it, and how often that has happened.
  bool may_reopen = false;
  int reopenings = 0;
  /// While flap damping holds back its end: when that is due, and its words.
  std::optional<std::pair<Time, std::string>> damped = {};

  /// Tells it from the incidents of other daemons, which may have the same id and open at the same moment. It is empty
  /// for one that an earlier release opened.
  std::string daemon = {};

  /// For a group: whether it goes to the owner of its issuer, in place of its members' teams.
  bool owned = false;

  bool is_group() const { return finding.subject.topic == Topic::group; }
  bool is_routed_by_member() const { return is_group() && !owned; }
  /// Whether it is routed as one fault that several targets share. Its labels are then those of its owner.
  bool is_routed_as_shared() const { return finding.subject.scope != Scope::target && !is_routed_by_member(); }
};

/// An incident as it is now, with what its timeline has gained. `notified`, `acknowledged_at`, `alarms`,
/// `at_risk`, `owned` and `target_details` are not kept up to date here: they are the notifier's.
struct IncidentChange {
  Incident incident;
  Timeline new_entries;
};

/// Only a receiver that keeps acknowledgements is told `acknowledged`, and only one that people read `impact`.
BOOST_DEFINE_ENUM_CLASS(Event, opened, escalated, reminder, resolved, acknowledged, impact)

}  // namespace mcpcanary
