#include "storage/keys.hpp"

#include "storage/controls.hpp"
#include "storage/query.hpp"

namespace mcpcanary {

// These member names are part of the stored format.
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(KeyRecord, first_published, present_at_start, returned_at,
                                                first_signing, last_signing, superseded_at, tokens_expire_at,
                                                token_lifetime, token_alg, removed_at, removal)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(IssuerStatus, polled_at, poll_interval, signer_known_at, mints_overdue,
                                                unsteady_keys, grace_period, credentials_without_grace, min_prepublish)

}  // namespace mcpcanary

namespace mcpcanary::storage {

void save_issuer(Database& database, const std::string& name, const IssuerStatus& status) {
  Query(database, "REPLACE INTO issuers (name, detail) VALUES (?, ?)").with(name, Json(status)).run();
}

void save_keys(Database& database, const std::string& issuer, const std::vector<KeyRecord>& records) {
  Query(database, "DELETE FROM keys WHERE issuer = ?").with(issuer).run();
  Query insert(database, "INSERT INTO keys (issuer, thumbprint, kid, detail) VALUES (?, ?, ?, ?)");
  for (const KeyRecord& record : records) {
    Json detail = record;
    detail["jwk"] = record.key.jwk;
    insert.with(issuer, record.key.thumbprint, record.key.kid, detail).run();
  }
}

void add_acceptance(Database& database, const std::string& issuer, const std::string& key_id,
                    const std::string& target) {
  Query(database, "INSERT OR IGNORE INTO acceptances (issuer, key, target) VALUES (?, ?, ?)")
      .with(issuer, key_id, target)
      .run();
}

std::map<std::string, StoredIssuer> load_issuers(Database& database) {
  std::map<std::string, std::vector<KeyRecord>> records;
  for (Query keys(database, "SELECT issuer, detail FROM keys ORDER BY rowid"); keys.next_row();) {
    const Json detail = keys.json(1);
    auto record = detail.get<KeyRecord>();
    record.key = jose::PublicKey::from_jwk(Json::parse(text_at(detail, "jwk"))).value();
    records[keys.text(0)].push_back(std::move(record));
  }
  const auto marks = load_compromised_keys(database);
  std::map<std::string, StoredIssuer> issuers;
  for (Query rows(database, "SELECT name, detail FROM issuers"); rows.next_row();) {
    StoredIssuer& issuer = issuers[rows.text(0)];
    issuer.status = rows.json(1).get<IssuerStatus>();
    issuer.ledger = Ledger(std::move(records[rows.text(0)]));
    issuer.ledger.set_grace(issuer.status.grace_period);
    issuer.ledger.set_compromised(marks);
  }
  for (Query rows(database, "SELECT issuer, key, target FROM acceptances"); rows.next_row();) {
    issuers[rows.text(0)].accepted_by[rows.text(1)].insert(rows.text(2));
  }
  return issuers;
}

void save_mints(Database& database, const std::string& credential, const oauth::MintBudget& budget) {
  Query(database, "REPLACE INTO mints (credential, by_hour) VALUES (?, ?)")
      .with(credential, Json(budget.hours()))
      .run();
}

std::map<std::string, oauth::MintBudget> load_mints(Database& database) {
  std::map<std::string, oauth::MintBudget> budgets;
  for (Query rows(database, "SELECT credential, by_hour FROM mints"); rows.next_row();) {
    budgets.emplace(rows.text(0), rows.json(1).get<oauth::MintBudget::Hours>());
  }
  return budgets;
}

}  // namespace mcpcanary::storage
