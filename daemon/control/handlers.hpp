#pragma once

#include "daemon/control/call.hpp"
#include "daemon/control/parameters.hpp"
#include "diagnosis/incident.hpp"

namespace mcpcanary::control {

/// What the daemon holds is newer than what it has stored, unless that has ended.
std::optional<Incident> latest_incident(Context& context, std::int64_t id);

Outcome list_incidents(Parameters& given, Context& context);
Outcome show_incident(Parameters& given, Context& context);
Outcome acknowledge_incident(Parameters& given, Context& context);

Outcome list_silences(Parameters& given, Context& context);
Outcome add_silence(Parameters& given, Context& context);
Outcome remove_silence(Parameters& given, Context& context);

Outcome list_keys(Parameters& given, Context& context);
Outcome refresh_keys(Parameters& given, Context& context);
Outcome mark_compromised(Parameters& given, Context& context);
Outcome export_key_set(Parameters& given, Context& context);
Outcome gate_signing(Parameters& given, Context& context);
Outcome gate_removal(Parameters& given, Context& context);

Outcome report(Parameters& given, Context& context);
Outcome report_history(Parameters& given, Context& context);

}  // namespace mcpcanary::control
