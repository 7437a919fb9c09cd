#include "tests/sim/operator.hpp"

#include "daemon/tokens/command_mints.hpp"
#include "diagnosis/keys/gates.hpp"

namespace mcpcanary::sim {
namespace {

/// "call.tool=search" sets a nested key.
void set_keys(Json& keys, const Options& options) {
  for (const auto& [path, text] : options.rest()) {
    if (text.empty()) {
      keys.erase(path);
    } else {
      keys[Json::json_pointer("/" + replace_all(path, ".", "/"))] = parse_json(text).value_or(Json(text));
    }
  }
}

/// What a server offers at the start of a story.
constexpr const char* first_contract = R"([{"name": "search", "inputSchema": {"type": "object"}},
                                           {"name": "fetch", "inputSchema": {"type": "object"}}])";

/// "checks=5m" stands for one check of both tools, at that pace.
Json check_of_both_tools(const Json& every) {
  Json check = Json::parse(R"({"name": "find and read", "steps": [{"call": "search", "save": {"found": ""}},
      {"call": "fetch", "arguments": {"id": "{{found}}"}, "expect": [{"contains": "pong"}]}]})");
  check["every"] = every;
  return check;
}

std::string type_of(const Json& keys) { return keys.value("type", "client_credentials"); }
bool is_static(const Json& keys) { return type_of(keys) == "bearer" || type_of(keys) == "api_key"; }

}  // namespace

void Operator::set_credential(const std::string& name, Options options) {
  const bool is_new = !credentials_.contains(name);
  Credential& credential = credentials_[name];
  options("from", credential.issuer);
  options("via", credential.via);
  options("lifetime", credential.lifetime);
  set_keys(credential.keys, options);
  if (is_new) renew_token(name, credential.lifetime);
  write_config();
}

void Operator::set_target(const std::string& name, Options options) {
  Target& target = targets_.try_emplace(name, Target{name}).first->second;
  options("server", target.server);
  options("team_file", target.in_team_file);
  set_keys(target.keys, options);
  if (const Json& every = member(target.keys, "checks"); every.is_string())
    target.keys["checks"] = Json::array({check_of_both_tools(every)});
  if (const std::string file = text_at(target.keys, "contract"); !file.empty())
    write_private_file(monitor_.folder() / file, first_contract).map_error([](const std::string& why) {
      throw BadLine(why);
    });
  write_config();
}

void Operator::rename_credential(const std::string& name) {
  named(credentials_, name, "credential").suffix += "-renamed";
  write_config();
}

void Operator::set_watched(const std::string& target, bool watched) {
  named(targets_, target, "target").watched = watched;
  write_config();
}

void Operator::set_team_file_broken(bool broken) {
  team_file_broken_ = broken;
  write_config();
}

void Operator::write_team_file(const Json& targets) {
  monitor_.config["include"] = "team.yaml";
  const Json file = {{team_file_broken_ ? "targtes" : "targets", targets}};
  if (const auto saved = write_private_file(monitor_.folder() / "team.yaml", dump(file)); !saved)
    throw BadLine(saved.error());
}

void Operator::add_receiver(const Host& receiver) {
  monitor_.config["receivers"].push_back({{"name", receiver.name()}, {"type", "webhook"}, {"url", receiver.origin()}});
}

void Operator::renew_token(const std::string& credential, Duration lifetime) {
  const Credential& chosen = named(credentials_, credential, "credential");
  Issuer& issuer = peers_.issuer(chosen.issuer);
  if (type_of(chosen.keys) == "client_credentials") return;
  const std::string token =
      is_static(chosen.keys) ? issuer.issue(credential, "", "read", lifetime) : issuer.new_refresh_token(credential);
  if (const auto saved = write_private_file(monitor_.folder() / credential, token); !saved)
    throw BadLine(saved.error());
}

void Operator::renew_refresh_tokens(const std::string& issuer) {
  for (const auto& [name, credential] : credentials_) {
    if (credential.issuer == issuer && type_of(credential.keys) == "refresh_token") renew_token(name);
  }
  monitor_.reload();
}

KeyHistories Operator::stored_keys() const {
  KeyHistories stored = storage::load_issuers(monitor_.database());
  std::erase_if(stored, [&](const auto& entry) { return !contains(entry.first, peers_.first_issuer().origin()); });
  return stored;
}

bool Operator::uses_proxy() const {
  return std::ranges::any_of(targets_, [](const auto& entry) { return entry.second.keys.contains("proxy"); });
}

Duration Operator::declared_key_cache() const {
  // An operator who sets nothing has accepted the documented default.
  return duration_in(named(credentials_, "main", "credential").keys.value("min_prepublish", "10m"));
}

Json Operator::config_of(const std::string& name, const Credential& credential) const {
  const std::string origin = peers_.issuer(credential.issuer).origin();
  Json config = {{"scopes", "read"}};
  if (credential.via == "issuer" || credential.via == "both") config["issuer"] = origin;
  if (credential.via == "addresses") config["jwks_url"] = origin + "/jwks";
  if (is_static(credential.keys)) {
    config[type_of(credential.keys) == "bearer" ? "token_file" : "key_file"] = name;
  } else {
    config["client_id"] = name;
    config["client_secret"] = Issuer::secret_of(name);
    if (credential.via != "issuer") config["token_url"] = origin + "/token";
    if (type_of(credential.keys) == "refresh_token") config["refresh_token_file"] = name;
  }
  config.update(credential.keys);
  return config;
}

void Operator::write_config() {
  Json& config = monitor_.config;
  config["targets"] = Json::array();
  config.erase("credentials");
  // With this, a configuration may have no targets.
  config["target_files"] = "none-*.json";
  std::map<std::string, int> targets_of;
  Json of_team = Json::array();
  for (const auto& [name, target] : targets_) {
    if (!target.watched) continue;
    Json item = {{"name", name}, {"url", peers_.server(target.server).url()}};
    item.update(target.keys);
    const std::string credential = text_at(item, "credential");
    if (credentials_.contains(credential)) item["credential"] = credential + credentials_.at(credential).suffix;
    (target.in_team_file ? of_team : config["targets"]).push_back(std::move(item));
    if (credential.empty()) continue;
    allowed_.emplace(peers_.server(target.server).front().name(), credential);
    ++targets_of[credential];
  }
  if (!of_team.empty() || config.contains("include")) write_team_file(of_team);
  for (const auto& [name, credential] : credentials_) {
    config["credentials"][name + credential.suffix] = config_of(name, credential);
    allowed_.emplace(credential.issuer, name);
    const int tokens = credential.keys.contains("resource") ? 1 : targets_of[name];
    const auto renewals_a_day = static_cast<int>(one_day / (peers_.issuer(credential.issuer).lifetime() / 2));
    mint_limits_[name][true_now()] = credential.keys.value("max_mints_per_day", 2 * tokens * renewals_a_day + 50);
  }
}

void Operator::run_command(const std::string& verb, const std::string& name) {
  storage::Database& database = monitor_.database();
  const auto thumbprint = [&] {
    const KeyHistories stored = stored_keys();
    const auto matches = find_keys(stored, name);
    if (matches.empty()) throw BadLine("the ledger has no key " + name);
    return matches.front().record->key.thumbprint;
  };
  if (verb == "compromised") return storage::mark_compromised(database, thumbprint(), wall_now());
  if (verb == "flushed") return storage::add_request(database, ControlRequest::flushed, thumbprint(), wall_now());
  if (verb == "renew-token") return renew_token(name);
  if (verb == "lose-token") return std::filesystem::rename(monitor_.folder() / name, monitor_.folder() / "lost");
  if (verb == "check") {
    note_command_mint(monitor_.folder() / "mcpcanary.db", wall_now());
    peers_.issuer(named(credentials_, name, "credential").issuer).issue(name, "", "read");
    return;
  }
  if (verb != "ack") throw BadLine("the monitor cannot " + verb);
  for (const Incident& incident : storage::list_incidents(database, {.open = true, .limit = -1}))
    storage::acknowledge(database, incident.id, wall_now());
}

}  // namespace mcpcanary::sim
