#pragma once

#include "probes/diagnosis/ledger.hpp"
#include "probes/oauth/mint_policy.hpp"
#include "storage/database.hpp"

namespace mcpcanary {

/// How far an issuer's ledger can be trusted, as the daemon last wrote it down.
struct IssuerStatus {
  /// When the last good poll began.
  std::optional<Time> polled_at;
  Duration poll_interval = 10s;
  /// When the oldest of the current tokens was asked for; empty while one is missing.
  std::optional<Time> signer_known_at;
  /// Whether a mint is overdue, so that the signing key may have changed unseen.
  bool mints_overdue = false;
  /// The ids of the keys that are coming and going.
  std::set<std::string> unsteady_keys;
  std::optional<Duration> grace_period;
  std::vector<std::string> credentials_without_grace;
  Duration min_prepublish = 10min;
};

/// By the id of the key.
using Acceptances = std::map<std::string, std::set<std::string>>;

struct StoredIssuer {
  IssuerStatus status;
  Ledger ledger;
  /// The targets that have accepted a token of each key.
  Acceptances accepted_by;
};

}  // namespace mcpcanary

namespace mcpcanary::storage {

void save_issuer(Database& database, const std::string& name, const IssuerStatus& status);
void save_keys(Database& database, const std::string& issuer, const std::vector<KeyRecord>& records);
void add_acceptance(Database& database, const std::string& issuer, const std::string& key_id,
                    const std::string& target);
/// By name. The ledgers carry their grace period and the marks of compromise.
std::map<std::string, StoredIssuer> load_issuers(Database& database);

void save_mints(Database& database, const std::string& credential, const oauth::MintBudget& budget);
std::map<std::string, oauth::MintBudget> load_mints(Database& database);

}  // namespace mcpcanary::storage
