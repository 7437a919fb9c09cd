#include "base/text.hpp"
#include "daemon/commands/command_loop.hpp"
#include "daemon/commands/setup.hpp"
#include "daemon/engine/layout.hpp"
#include "daemon/keys/explanation.hpp"
#include "probes/jose/jwt.hpp"
#include "probes/oauth/issuer_client.hpp"
#include "storage/keys.hpp"

namespace mcpcanary::commands {
namespace {

using Credential = std::shared_ptr<const CredentialSettings>;

KeyHistories stored_keys(const Settings& settings) {
  const auto database = storage::open_database(settings.database, storage::Access::reader);
  return database ? storage::load_issuers(**database) : KeyHistories();
}

/// Only a configured issuer is ever asked, never one that the token names. Of several credentials with the token's
/// issuer, one whose ledger has its key is preferred.
Result<Credential> credential_for(const Settings& settings, const std::string& name, const std::string& issuer,
                                  const oauth::Token& token, const KeyHistories& stored) {
  std::vector<std::string> names;
  std::set<std::string> issuers;
  Credential first_fitting;
  for (const auto& [known, credential] : settings.credentials) {
    if (known == name) return credential;
    names.push_back(known);
    issuers.insert(issuer_name(*credential));
    const bool fits =
        !issuer.empty() && without_trailing_slash(credential->issuer.text) == without_trailing_slash(issuer);
    if (!name.empty() || !fits) continue;
    const Ledger& ledger = ledger_of(stored, ledger_name_of(*credential, stored));
    if (!oauth::find_signer(token, ledger, asymmetric_algorithms).empty()) return credential;
    if (!first_fitting) first_fitting = credential;
  }
  if (first_fitting) return first_fitting;
  if (!name.empty()) return fail("{}", no_such("credential", name, names));
  return issuers.size() == 1 ? settings.credentials.begin()->second : nullptr;
}

Result<Ledger> current_ledger(CommandLoop& io, oauth::IssuerClient& client, Ledger ledger) {
  const auto keys = io.await(client.fetch_keys(false));
  if (keys && *keys) ledger.observe({(*keys)->facts()}, wall_now());
  if (!keys) remark("mcpcanary: warning: the JWKS cannot be read: " + keys.error().detail);
  if (ledger.records().empty()) return fail("no keys of the issuer are known");
  return ledger;
}

void say_explanation(const Explanation& found, const std::vector<Secret>& secrets) {
  const auto say_members = [&](const char* title, const Json& members) {
    std::vector<std::vector<std::string>> rows;
    for (const auto& item : members.items())
      rows.push_back({printable(item.key(), 60), scrub(dump(item.value()), secrets)});
    if (!rows.empty()) say(title);
    say_table(rows, "  ");
  };
  const auto say_lines = [](const char* title, const std::vector<std::string>& lines) {
    if (!lines.empty()) say("{}\n  {}", title, join(lines, "\n  "));
  };
  say_members("Header", found.header);
  say_members("Claims", found.claims);
  say_lines("Times", found.times);
  say("Signature: {}", found.signature);
  say_lines("Key history", found.key_history);
  say("Introspection: {}\n", found.introspection);
  if (found.reason) say("{} ({}):", painted("A server would refuse it", Tone::bad), name_of(*found.reason));
  for (const std::string& problem : found.problems) say("  - {}", problem);
  if (found.cause) say("Cause: {}", name_of(*found.cause));
  if (found.good()) say(painted("Nothing is wrong with it: a correct server accepts it.", Tone::good));
  if (!found.good() && !found.reason)
    say("Nothing visible is wrong with it, but neither its signature nor introspection vouches for it.");
}

Exit explain_with(const Settings& settings, const Common& common, const std::string& name) {
  const auto token = read_token_input("");
  if (!token) return complain(Exit::bad_usage, token.error());
  const auto jwt = jose::Jwt::parse(*token);
  const std::string issuer = jwt ? text_at(jwt->claims(), "iss") : "";
  const KeyHistories stored = stored_keys(settings);
  const auto credential = credential_for(settings, name, issuer, oauth::static_token(*token, wall_now()), stored);
  if (!credential) return complain(Exit::bad_usage, credential.error());

  ExplainInput facts{*token, wall_now(), credential->get()};
  if (*credential) {
    for (const auto& target : settings.targets) {
      if (target->credentials().contains(facts.credential->name))
        facts.resources.push_back(facts.credential->resource_for(target->url));
    }
    CommandLoop io;
    oauth::IssuerClient client(io.http, *credential, settings.defaults.timeout);
    facts.ledger = current_ledger(io, client, ledger_of(stored, ledger_name_of(**credential, stored)));
    // Another issuer's token is not shown to this one.
    const bool foreign = !issuer.empty() && name.empty() && explain_token(facts).verifies != true &&
                         without_trailing_slash(issuer) != without_trailing_slash(facts.credential->issuer.text);
    if (!foreign)
      facts.introspection =
          io.await(client.introspect(*token)).map_error([](const auto& failure) { return failure.detail; });
  }
  const Explanation found = explain_token(facts);
  if (common.json) {
    say_json({{"ok", found.good()},
              {"header", found.header},
              {"claims", found.claims},
              {"times", found.times},
              {"verifies", found.verifies},
              {"signature", found.signature},
              {"key_history", found.key_history},
              {"active", found.active},
              {"introspection", found.introspection},
              {"problems", found.problems},
              {"reason", found.reason},
              {"cause", found.cause}});
  } else {
    say_explanation(found, {*token});
  }
  return found.good() ? Exit::healthy : Exit::failed;
}

}  // namespace

Exit explain(const Common& common, const std::string& credential) {
  if (common.config.empty() && file_stamp(config_file(common)).empty())
    return explain_with(Settings(), common, credential);
  // Introspection needs the client's secret, but the rest works without it.
  if (const auto whole = load_settings(config_file(common))) return explain_with(*whole, common, credential);
  return with_settings(common, {.needs_secrets = false, .skips_broken_files = true},
                       [&](const Settings& settings) { return explain_with(settings, common, credential); });
}

}  // namespace mcpcanary::commands
