#pragma once

#include "diagnosis/keys/key_history.hpp"
#include "probes/oauth/mint_policy.hpp"
#include "storage/database.hpp"

namespace mcpcanary::storage {

void save_issuer(Database& database, const std::string& name, const IssuerStatus& status);
void save_keys(Database& database, const std::string& issuer, const std::vector<KeyRecord>& records);
void add_acceptance(Database& database, const std::string& issuer, const std::string& key_id,
                    const std::string& target);
void delete_acceptances(Database& database, const std::vector<std::string>& targets);
/// Deletes an issuer's status and keys, and gives its acceptances to another.
void merge_issuer(Database& database, const std::string& name, const std::string& into);
/// The ledgers carry their grace period and the marks of compromise, but no acceptances.
KeyHistories load_issuers(Database& database);
/// They are many in a large fleet, so they are read only where they are needed.
void load_acceptances(Database& database, KeyHistories& issuers);

void save_mints(Database& database, const std::string& credential, const oauth::MintBudget& budget);
std::map<std::string, oauth::MintBudget> load_mints(Database& database);

}  // namespace mcpcanary::storage
