#pragma once

#include "contract/contract.hpp"
#include "diagnosis/contract_diff.hpp"

namespace mcpcanary::contract {

/// What has changed in the lists that both have. The secrets are taken out of both before they are compared.
ContractDiff compare(const Contract& before, const Contract& after, const std::vector<Secret>& secrets);

/// The same for what `ToolChanges` has found. That keeps the old digest of a part which differs in every list, so only
/// the parts whose digests differ are compared. Tools that have come or gone are left out.
ContractDiff compare_changed_parts(const ToolDigests& before, const ToolDigests& after,
                                   const std::vector<Secret>& secrets);

/// Cuts it down to what an incident and the API hold.
ContractDiff abridged(ContractDiff diff);

/// As `contract diff --json` and the API show it.
Json as_json(const ContractDiff& diff);

}  // namespace mcpcanary::contract
