#pragma once

#include "alerts/ownership.hpp"
#include "storage/controls.hpp"

// Who is told what, and when. No I/O.
namespace mcpcanary {

/// What a receiver has yet to hear of an incident, routing and silences aside. Zero `reminders` means none.
std::optional<Event> event_due(const Incident& incident, const std::string& receiver, Duration reminders, Time now);

/// Must cover the owner or the whole audience, so that muting one target never hides a fault of its issuer from the
/// others.
bool covers(const Matcher& matcher, const Incident& incident, const Audience& audience);
/// Whether a receiver would have heard of a group's member, had that had an incident of its own.
bool routes_to(const ReceiverSettings& receiver, const Members::value_type& member);
bool covers(const Matcher& matcher, std::int64_t incident, const std::string& target, const Member& member);
/// Whether it covers a target that fails with this cause, or with any cause if there is none.
bool covers(const Matcher& matcher, const TargetSettings& target, const std::string& issuer,
            std::optional<Cause> cause);

/// Whether a receiver is to know of a member. One that it knows of already stays, whatever is muted since.
bool hears_of(const ReceiverSettings& receiver, const Incident& group, const Members::value_type& member,
              const std::vector<const Matcher*>& mutes);
/// The first of `mutes` that covers the whole incident, or null. Several may cover a group between them.
const Matcher* mute_of(const Incident& incident, const Audience& audience, const std::vector<const Matcher*>& mutes);

/// The labels of each alert that Alertmanager gets for a shared fault: those of each owner, and with `route_by` each
/// set of values among the targets. A set whose targets are all muted is left out, unless it is `known` already.
std::set<Labels> routes_of(const ReceiverSettings& receiver, const Incident& incident,
                           const Responsibility& responsibility, const std::vector<const Matcher*>& mutes,
                           const std::set<Labels>& known);
/// Marks the route of a team that only waits for the owner.
inline constexpr const char* at_risk_label = "at_risk";

BOOST_DEFINE_ENUM_CLASS(MutedBy, silence, maintenance)

/// Covers an incident as it is now: not once it is graver or has another cause, and no target that joins its group
/// later.
Matcher matcher_for(const Incident& incident);

/// The matchers of the silences and maintenance windows that are in force.
std::vector<const Matcher*> mutes_in_force(const std::vector<Silence>& silences,
                                           const std::vector<MaintenanceWindow>& windows, Time now);

}  // namespace mcpcanary
