#pragma once

#include "alerts/receiver.hpp"

// What goes into a notification. No I/O.
namespace mcpcanary {

/// What there is to tell a receiver besides the usual events. `state` is what it would know if it were told now.
std::optional<Event> follow_up_due(const Incident& incident, const ReceiverSettings& receiver, const Notified& state);

/// It holds only as much of the incident as the receiver needs, since it may wait for days: of a group's members,
/// just those that have joined, changed or left.
Notification notification_of(const Incident& incident, const std::string& receiver, const ReceiverKind& kind,
                             Event event, const Notified& state, Time now);

}  // namespace mcpcanary
