#include "daemon/commands/command_loop.hpp"
#include "daemon/control/handlers.hpp"
#include "daemon/control/ledger_client.hpp"
#include "daemon/engine/layout.hpp"
#include "daemon/keys/key_report.hpp"
#include "probes/oauth/issuer_client.hpp"

namespace mcpcanary::control {
namespace {

Json actions_json(Context& context, const std::string& issuer) {
  Json actions = Json::array();
  try {
    for (const TimelineEntry& entry :
         storage::load_key_actions(context.database(), issuer, Time::min(), Time::max(), 10))
      actions.push_back({{"at", rfc3339(entry.at)}, {"message", entry.message}});
  } catch (const std::exception&) {
    // The keys matter more, and the daemon has those in memory.
    return nullptr;
  }
  return actions;
}

Outcome show_keys(Context& context, const KeyHistories& issuers) {
  Json shown = keys_json(issuers, wall_now());
  for (Json& issuer : shown["issuers"]) issuer["actions"] = actions_json(context, text_at(issuer, "issuer"));
  return {200, std::move(shown)};
}

Outcome show_stored_keys(Context& context, const LedgerClient& ledgers) {
  KeyHistories issuers = ledgers.read();
  storage::load_acceptances(context.database(), issuers);
  return show_keys(context, issuers);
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
  commands::CommandLoop io;
  oauth::IssuerClient client(io.http, credential->second, settings.defaults.timeout);
  const auto keys = io.await(client.fetch_keys(false));
  if (!keys || !*keys)
    return fail("cannot read today's JWKS of {}: {}", issuer, keys ? "it publishes none" : keys.error().detail);
  return **keys;
}

}  // namespace

Outcome list_keys(Parameters& given, Context& context) {
  const std::string issuer = without_trailing_slash(given.text("issuer"));
  if (context.live == nullptr) return show_stored_keys(context, LedgerClient(context, issuer));
  const KeyHistories& all = context.live->key_histories;
  if (issuer.empty()) return show_keys(context, all);
  return show_keys(context, KeyHistories(all.lower_bound(issuer), all.upper_bound(issuer)));
}

Outcome refresh_keys(Parameters& given, Context& context) {
  const std::string issuer = given.text("issuer");
  const Author author = given.author();
  if (const auto complaint = given.complaint()) return error_outcome(400, *complaint);
  const LedgerClient ledgers(context, issuer);
  if (!context.daemon_running()) return error_outcome(503, "the daemon is not running, so the ledger is stale");
  ledgers.record("A refresh was asked for", author);
  const auto refreshed = ledgers.refresh(ControlRequest::refresh);
  return refreshed ? show_stored_keys(context, ledgers) : error_outcome(409, refreshed.error());
}

Outcome mark_compromised(Parameters& given, Context& context) {
  const std::string issuer = given.text("issuer");
  const std::string kid = given.text("kid");
  const bool undo = given.flag("undo");
  const bool flushed = given.flag("flushed");
  const Author author = given.author();
  if (kid.empty()) given.complain("kid is required");
  if (undo && flushed) given.complain("give undo or flushed, not both");
  if (const auto complaint = given.complaint()) return error_outcome(400, *complaint);

  const LedgerClient ledgers(context, issuer);
  const KeyHistories issuers = ledgers.read();
  const auto match = the_key(issuers, kid, false);
  if (!match) return error_outcome(404, match.error());
  const KeyFacts& key = match->record->key;
  if (flushed && !match->record->compromised_at)
    return error_outcome(409, "key " + key.label() + " is not marked compromised");
  const char* what = flushed ? "flushed from every cache, as vouched for"
                     : undo  ? "cleared of its compromised mark"
                             : "marked compromised";
  ledgers.record(fmt::format("Key {} was {}", key.label(), what), author, key.thumbprint);
  storage::mark_compromised(context.database(), key.thumbprint, undo ? std::nullopt : std::optional(wall_now()));
  if (flushed) storage::add_request(context.database(), ControlRequest::flushed, key.thumbprint, wall_now());
  return {200, {{"kid", key.kid}, {"thumbprint", key.thumbprint}, {"compromised", !undo}}};
}

Outcome export_key_set(Parameters& given, Context& context) {
  const std::string issuer = given.text("issuer");
  const std::vector<std::string> keep = given.texts("keep");
  if (const auto complaint = given.complaint()) return error_outcome(400, *complaint);

  const KeyHistories issuers = LedgerClient(context, issuer).read();
  std::vector<const KeyRecord*> kept;
  std::set<std::string> owners;
  for (const std::string& name : keep) {
    const auto match = the_key(issuers, name, true);
    if (!match) return error_outcome(404, match.error());
    kept.push_back(match->record);
    for (const KeyMatch& same_name : find_keys(issuers, name)) owners.insert(same_name.issuer);
  }
  for (const auto& [name, history] : issuers) {
    if (kept.empty() && !history.ledger.records().empty()) owners.insert(name);
  }
  if (owners.size() != 1)
    return error_outcome(
        400, owners.empty() ? "the ledger holds no keys" : "choose one with --issuer: " + join(owners, ", "));

  const auto exported = fetch_key_set(context.settings, storage::load_issuers(context.database()), *owners.begin())
                            .and_then([&](const jose::KeySet& today) {
                              return export_keys(today, kept, storage::load_compromised_keys(context.database()));
                            });
  if (!exported) return error_outcome(409, exported.error());
  return {200, {{"jwks", exported->jwks}, {"warnings", exported->notes}}};
}

}  // namespace mcpcanary::control
