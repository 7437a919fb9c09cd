#include "storage/keys.hpp"

#include "probes/jose/key.hpp"
#include "storage/controls.hpp"
#include "storage/query.hpp"
#include "storage/record.hpp"

namespace mcpcanary {

void stored_fields(RecordOf<KeyRecord> auto& record, auto field) {
  field("first_published", record.first_published);
  field("present_at_start", record.present_at_start);
  field("returned_at", record.returned_at);
  field("first_signing", record.first_signing);
  field("last_signing", record.last_signing);
  field("superseded_at", record.superseded_at);
  field("tokens_expire_at", record.tokens_expire_at);
  field("token_lifetime", record.token_lifetime);
  field("token_alg", record.token_alg);
  field("removed_at", record.removed_at);
  field("removal", record.removal);
  field.unless_empty("removal_presumed", record.removal_presumed);
  field.unless_empty("absent_at", record.absent_at);
  field.unless_empty("missed_at", record.missed_at);
  field.unless_empty("resumed", record.resumed);
  field.unless_empty("quiet_rounds", record.quiet_rounds);
  field.unless_empty("round_began", record.round_began);
  field.unless_empty("settled_at", record.settled_at);
  field.unless_empty("polled_again_at", record.polled_again_at);
  field.unless_empty("longest_listing", record.longest_listing);
  field.unless_empty("accepted_after_flush", record.accepted_after_flush);
  field.unless_empty("postponed_to", record.postponed_to);
}

void stored_fields(RecordOf<IssuerStatus> auto& status, auto field) {
  field("polled_at", status.polled_at);
  field("poll_interval", status.poll_interval);
  field("signer_known_at", status.signer_known_at);
  field("mints_overdue", status.mints_overdue);
  field("unsteady_keys", status.unsteady_keys);
  field("grace_period", status.grace_period);
  field("credentials_without_grace", status.credentials_without_grace);
  field("min_prepublish", status.min_prepublish);
  field("watched", status.watched);
  field("jwks_address", status.jwks_address);
  field("discovered", status.discovered);
  field("surveyed_at", status.surveyed_at);
  field("keys_known_at", status.keys_known_at);
  field("cache_life", status.cache_life);
  field("tokens", status.tokens);
  field("mints", status.mints);
  field("credentials_without_signer", status.credentials_without_signer);
  field("renewed_since", status.renewed_since);
  field("renewed_at", status.renewed_at);
  field("signer_shown_at", status.signer_shown_at);
  field("sample_interval", status.sample_interval);
  field("sampled_since", status.sampled_since);
  field("login_replies", status.login_replies);
  field("refused_by", status.refused_by);
}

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

void delete_acceptances(Database& database, const std::vector<std::string>& targets) {
  Query(database, "DELETE FROM acceptances WHERE target IN (SELECT value FROM json_each(?))").with(Json(targets)).run();
}

void merge_issuer(Database& database, const std::string& name, const std::string& into) {
  Query(database, "UPDATE OR REPLACE acceptances SET issuer = ?2 WHERE issuer = ?1").with(name, into).run();
  Query(database, "DELETE FROM keys WHERE issuer = ?").with(name).run();
  Query(database, "DELETE FROM issuers WHERE name = ?").with(name).run();
}

KeyHistories load_issuers(Database& database) {
  std::map<std::string, std::vector<KeyRecord>> records;
  for (Query keys(database, "SELECT issuer, detail FROM keys ORDER BY rowid"); keys.next_row();) {
    const Json detail = keys.json(1);
    auto record = detail.get<KeyRecord>();
    record.key = jose::PublicKey::from_jwk(Json::parse(text_at(detail, "jwk"))).value();
    records[keys.text(0)].push_back(std::move(record));
  }
  const auto marks = load_compromised_keys(database);
  KeyHistories issuers;
  for (Query rows(database, "SELECT name, detail FROM issuers"); rows.next_row();) {
    KeyHistory& issuer = issuers[rows.text(0)];
    issuer.status = rows.json(1).get<IssuerStatus>();
    issuer.ledger = Ledger(std::move(records[rows.text(0)]));
    issuer.ledger.set_grace(issuer.status.grace_period);
    issuer.ledger.set_compromised(marks);
  }
  return issuers;
}

void load_acceptances(Database& database, KeyHistories& issuers) {
  for (Query rows(database, "SELECT issuer, key, target FROM acceptances"); rows.next_row();) {
    const auto issuer = issuers.find(rows.text(0));
    if (issuer != issuers.end()) issuer->second.accepted_by.add(rows.text(1), rows.text(2));
  }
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
