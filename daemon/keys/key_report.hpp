#pragma once

#include "base/json.hpp"
#include "diagnosis/keys/gates.hpp"
#include "probes/jose/key.hpp"

// The ledger as `mcpcanary keys` and the API show it. No I/O.
namespace mcpcanary {

struct RotationStep {
  /// `signing` is also the state at rest.
  KeyState step;
  std::string next;
};
RotationStep rotation_step(const KeyHistory& issuer, Time now);

std::vector<std::string> key_warnings(const KeyHistory& issuer, const KeyRecord& record);

Json keys_json(const KeyHistories& issuers, Time now);

struct KeyExport {
  Json jwks;
  std::vector<std::string> notes;
};
/// Today's keys and the named ones of this ledger, less any that is marked compromised.
Result<KeyExport> export_keys(const jose::KeySet& today, const std::vector<const KeyRecord*>& kept,
                              const std::map<std::string, Time>& compromised);

}  // namespace mcpcanary
