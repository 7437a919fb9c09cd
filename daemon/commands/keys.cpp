#include "base/text.hpp"
#include "daemon/commands/command_loop.hpp"
#include "daemon/commands/ledger_client.hpp"
#include "daemon/commands/setup.hpp"
#include "daemon/engine/layout.hpp"
#include "daemon/guard/key_report.hpp"
#include "probes/oauth/issuer_client.hpp"
#include "storage/controls.hpp"

namespace mcpcanary::commands {
namespace {

void say_issuer(const std::string& name, const KeyHistory& issuer, Time now) {
  std::vector<std::vector<std::string>> rows = {
      {"KID", "STATE", "ALG", "BITS", "AGE", "SAFE TO REMOVE AT", "ACCEPTED BY"}};
  std::vector<std::string> warnings;
  for (const KeyRecord& record : issuer.ledger.records()) {
    const auto safe_at = safe_to_remove_at(issuer, record, now);
    const auto accepted = issuer.accepted_by.targets_of(record.key.id);
    rows.push_back({record.key.label(), name_of(state_of(issuer, record, now)),
                    printable(record.algorithm().empty() ? record.key.type : record.algorithm()),
                    std::to_string(record.key.bits), in_words(now - record.first_published),
                    safe_at ? date_and_time(*safe_at) : "-", accepted.empty() ? "-" : join_some(accepted)});
    for (const std::string& warning : key_warnings(issuer, record))
      warnings.push_back(fmt::format("key {}: {}.", record.key.label(), warning));
  }
  if (is_stale(issuer.status, now)) warnings.emplace_back("the daemon has stopped updating this ledger.");
  const RotationStep step = rotation_step(issuer, now);
  say(name);
  say_table(rows, "  ");
  say("  Step: {}. {}", name_of(step.step), step.next);
  const auto evidence = evidence_time(issuer);
  say("  Watched since {}. {}", date_and_time(issuer.ledger.watched_since().value_or(now)),
      evidence ? fmt::format("The tokens that show the signer are {} old.",
                             in_words(std::max<Duration>(now - *evidence, 1s)))
               : "No token has shown the signer.");
  for (const std::string& warning : warnings) say("  {} {}", painted("warning:", Tone::notable), warning);
}

Exit say_keys(const Common& common, storage::Database& database, KeyHistories issuers) {
  storage::load_acceptances(database, issuers);
  std::erase_if(issuers, [](const auto& issuer) { return issuer.second.ledger.records().empty(); });
  if (common.json) {
    say_json(keys_json(issuers, wall_now()));
    return Exit::healthy;
  }
  if (issuers.empty()) say("The ledger holds no keys.");
  for (const auto& [name, issuer] : issuers) say_issuer(name, issuer, wall_now());
  return Exit::healthy;
}

/// The one key that a name stands for. If its kid was reused, `prefer_retired` picks the key that is gone.
Result<KeyMatch> the_key(const KeyHistories& issuers, const std::string& name, bool prefer_retired) {
  auto matches = find_keys(issuers, name);
  const auto published = [](const KeyMatch& match) { return !match.record->removed_at; };
  if (prefer_retired && !std::all_of(matches.begin(), matches.end(), published)) std::erase_if(matches, published);
  std::set<std::string> thumbprints;
  for (const KeyMatch& match : matches) thumbprints.insert(match.record->key.thumbprint);
  if (matches.empty()) return fail("the ledger has no key {}", printable(name));
  if (thumbprints.size() > 1)
    return fail("several keys have the kid {}; name one by its thumbprint: {}", printable(name),
                join(thumbprints, ", "));
  return matches.front();
}

Result<jose::KeySet> fetch_key_set(const Settings& settings, const KeyHistories& stored, const std::string& issuer) {
  const auto credential =
      std::find_if(settings.credentials.begin(), settings.credentials.end(),
                   [&](const auto& entry) { return ledger_name_of(*entry.second, stored) == issuer; });
  if (credential == settings.credentials.end())
    return fail("no credential in the configuration names the issuer {}", issuer);
  CommandLoop io;
  oauth::IssuerClient client(io.http, credential->second, settings.defaults.timeout);
  const auto keys = io.await(client.fetch_keys(false));
  if (!keys || !*keys)
    return fail("cannot read today's JWKS of {}: {}", issuer, keys ? "it publishes none" : keys.error().detail);
  return **keys;
}

}  // namespace

Exit list_keys(const Common& common, const KeysRequest& request) {
  return with_database(common, [&](const Settings& settings, storage::Database& database) {
    return say_keys(common, database, LedgerClient(settings, database, request.issuer).read());
  });
}

Exit refresh_keys(const Common& common, const KeysRequest& request) {
  return with_database(common, [&](const Settings& settings, storage::Database& database) {
    const LedgerClient ledgers(settings, database, request.issuer);
    const auto refreshed = ledgers.refresh(ControlRequest::refresh);
    return refreshed ? say_keys(common, database, ledgers.read()) : complain(Exit::failed, refreshed.error());
  });
}

Exit mark_compromised(const Common& common, const KeysRequest& request) {
  return with_database(common, [&](const Settings& settings, storage::Database& database) {
    const KeyHistories issuers = LedgerClient(settings, database, request.issuer).read();
    const auto match = the_key(issuers, request.kid, false);
    if (!match) return complain(Exit::failed, match.error());
    const KeyFacts& key = match->record->key;
    if (request.flushed && !match->record->compromised_at)
      return complain(Exit::failed, "key " + key.label() + " is not marked compromised");
    storage::mark_compromised(database, key.thumbprint, request.undo ? std::nullopt : std::optional(wall_now()));
    if (request.flushed) storage::add_request(database, ControlRequest::flushed, key.thumbprint, wall_now());
    if (common.json) {
      say_json({{"kid", key.kid}, {"thumbprint", key.thumbprint}, {"compromised", !request.undo}});
    } else if (request.flushed) {
      say("Servers that can no longer be tested now count as rid of key {}.", key.label());
    } else {
      say("Key {} is {}.", key.label(),
          request.undo ? "no longer marked compromised"
                       : "marked compromised. The daemon now alerts on whatever still publishes or accepts it");
    }
    return Exit::healthy;
  });
}

Exit export_key_set(const Common& common, const KeysRequest& request) {
  return with_database(common, [&](const Settings& settings, storage::Database& database) {
    const KeyHistories issuers = LedgerClient(settings, database, request.issuer).read();
    std::vector<const KeyRecord*> kept;
    std::set<std::string> owners;
    for (const std::string& name : request.keep) {
      const auto match = the_key(issuers, name, true);
      if (!match) return complain(Exit::failed, match.error());
      kept.push_back(match->record);
      for (const KeyMatch& same_name : find_keys(issuers, name)) owners.insert(same_name.issuer);
    }
    for (const auto& [name, issuer] : issuers) {
      if (kept.empty() && !issuer.ledger.records().empty()) owners.insert(name);
    }
    if (owners.size() != 1)
      return complain(Exit::bad_usage,
                      owners.empty() ? "the ledger holds no keys" : "choose one with --issuer: " + join(owners, ", "));

    const auto exported = fetch_key_set(settings, storage::load_issuers(database), *owners.begin())
                              .and_then([&](const jose::KeySet& today) {
                                return export_keys(today, kept, storage::load_compromised_keys(database));
                              });
    if (!exported) return complain(Exit::failed, exported.error());
    for (const std::string& note : exported->notes) remark("mcpcanary: warning: " + note);
    say_json(exported->jwks);
    return Exit::healthy;
  });
}

}  // namespace mcpcanary::commands
