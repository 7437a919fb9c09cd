#pragma once

#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {

/// Brings the records in line with what is watched now.
void apply_topology(Turn& turn, Topology topology);
/// Forgets the targets that have long been gone, and the acceptances of keys that have.
void forget_departed(Turn& turn);
/// The faults that an open incident from format 1 stands for, which stored none.
std::vector<StoredFault> faults_of(const Incident& incident, const Topology& topology);

}  // namespace mcpcanary::correlation
