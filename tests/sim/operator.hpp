#pragma once

#include "tests/sim/models/server.hpp"
#include "tests/sim/monitor.hpp"

namespace mcpcanary::sim {

template <class Map>
auto& named(Map& map, const std::string& name, const char* kind) {
  const auto found = map.find(name);
  if (found == map.end()) throw BadLine(fmt::format("there is no {} {}", kind, name));
  return found->second;
}

/// The issuers and servers of a world, by name.
struct Peers {
  std::map<std::string, Issuer> issuers;
  std::map<std::string, Gateway> gateways;
  std::map<std::string, Server> servers;

  Issuer& issuer(const std::string& name) { return named(issuers, name, "issuer"); }
  Server& server(const std::string& name) { return named(servers, name, "server"); }
  /// By name. The steps that name a key and no issuer mean this one.
  Issuer& first_issuer() { return issuers.empty() ? issuer("") : issuers.begin()->second; }
};

/// Whoever runs the monitor: writes its configuration and secret files, and uses its commands.
class Operator {
 public:
  Operator(Monitor& monitor, Peers& peers) : monitor_(monitor), peers_(peers) {}

  /// Adds a credential or a target, or edits the one with that name. An empty value removes a key.
  void set_credential(const std::string& name, Options options);
  void set_target(const std::string& name, Options options);
  /// Gives it another name in the configuration. The scenario goes on calling it by the old one.
  void rename_credential(const std::string& name);
  void set_watched(const std::string& target, bool watched);
  /// Puts a mistake in the included file that has the targets with `team_file=true`, or takes it out.
  void set_team_file_broken(bool broken);
  void add_receiver(const Host& receiver);
  /// Puts a new static or refresh token in a credential's file.
  void renew_token(const std::string& credential, Duration lifetime = 365 * one_day);
  /// Also reloads, since an idle reload that came first would find the new tokens, and so not be idle.
  void renew_refresh_tokens(const std::string& issuer);
  /// "ack", "compromised KID", "flushed KID", or "check", "renew-token" or "lose-token" with a credential.
  void run_command(const std::string& verb, const std::string& name);

  /// What the database holds of the first issuer's keys.
  KeyHistories stored_keys() const;
  bool uses_proxy() const;
  bool team_file_broken() const { return team_file_broken_; }
  /// For how long the configuration says that servers keep the JWKS.
  Duration declared_key_cache() const;
  /// Whether any configuration so far has told the monitor to show this client's secrets or tokens to this host.
  bool may_see(const Host& host, const std::string& client) const { return allowed_.contains({host.name(), client}); }
  /// The mints a day that the configuration allowed a client at some time, by the documented formula.
  int mint_limit(const std::string& client, Time when) const {
    return std::prev(mint_limits_.at(client).upper_bound(when))->second;
  }

 private:
  /// Its name is also its client's id, and the name of its file.
  struct Credential {
    std::string issuer;
    /// How the configuration names the issuer: "issuer", "addresses", "both" or "nothing".
    std::string via = "issuer";
    Duration lifetime = 365 * one_day;
    Json keys = Json::object();
    /// What the configuration adds to its name.
    std::string suffix = {};
  };

  struct Target {
    std::string server;
    bool watched = true;
    Json keys = Json::object();
    bool in_team_file = false;
  };

  Json config_of(const std::string& name, const Credential& credential) const;
  void write_config();
  void write_team_file(const Json& targets);

  Monitor& monitor_;
  Peers& peers_;
  std::map<std::string, Credential> credentials_;
  std::map<std::string, Target> targets_;
  bool team_file_broken_ = false;
  std::set<std::pair<std::string, std::string>> allowed_;
  std::map<std::string, std::map<Time, int>> mint_limits_;
};

}  // namespace mcpcanary::sim
