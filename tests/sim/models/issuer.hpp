#pragma once

#include <set>

#include "base/json_fwd.hpp"
#include "tests/sim/models/network.hpp"

namespace mcpcanary::sim {

/// `material` names the key pair. It is the kid, unless a scenario reuses a kid or renames a key.
struct Key {
  std::string kid;
  std::string material;

  auto operator<=>(const Key&) const = default;
};

using Keys = std::vector<Key>;

/// What a token says and who signed it, as a server would find by decoding it.
struct Claims {
  std::string client;
  /// Empty for an opaque token.
  std::optional<Key> signer;
  std::string audience;
  std::string scope;
  Time issued_at;
  Time expires_at;
  bool revoked = false;
};

/// An OAuth issuer, with replicas and a cache in front of its JWKS. It starts by publishing key A and signing with it.
class Issuer : public Host {
 public:
  explicit Issuer(std::string name) : Host(std::move(name)) {}

  http::Response answer(const http::Request& request, Connection& connection) override;
  void set(Options& options) override;

  void publish(const Key& key);
  void remove(const std::string& kid, const std::string& material);
  void sign_with(const Key& key) { signer_ = key; }
  /// Revokes every token that a client holds now.
  void revoke(const std::string& client);

  /// What `who` gets by fetching the JWKS. Each caller's fetches go round the replicas.
  std::optional<Keys> fetch_keys(const std::string& who);
  /// A user's token; empty if nobody can sign in.
  std::optional<Claims> sign_in(const std::string& audience) const;
  /// A token that an operator gives the monitor. Zero `lifetime` means the usual one.
  std::string issue(const std::string& client, const std::string& audience, const std::string& scope, bool opaque,
                    Duration lifetime = 0s);
  std::string new_refresh_token(const std::string& client);
  static std::string secret_of(const std::string& client) { return "secret-of-" + client; }

  /// Null for anything that this issuer did not make.
  const Claims* decode(const std::string& token) const;
  /// Why it would not serve a sign-in or a key, given that it does not.
  Cause fault() const;
  /// Why a server that cannot find this key refuses its tokens.
  Cause why_missing(const Key& key) const;
  Duration lifetime() const { return lifetime_; }

  /// The times of the tokens that each client has been given over HTTP.
  std::map<std::string, std::vector<Time>> mints;
  int refresh_tokens_replayed = 0;
  /// Key pairs that an intruder holds.
  std::set<std::string> stolen;

 private:
  struct RefreshToken {
    std::string client;
    bool used = false;
  };

  http::Response answer_token_request(const http::Request& request);
  std::optional<Json> grant_refresh(const std::string& client, const std::string& presented);

  Duration lifetime_ = 1h;
  Duration cache_ = 0s;
  int metadata_status_ = 200;
  int jwks_status_ = 200;
  int token_status_ = 200;
  /// One of its two replicas does not list this kid.
  std::string replica_lacks_;
  std::vector<std::string> disabled_clients_;

  Keys published_ = {{"A", "A"}};
  std::set<Key> ever_published_ = {{"A", "A"}};
  Key signer_ = {"A", "A"};
  std::map<std::string, int> fetches_;
  Keys cached_;
  Time cached_until_{};
  std::map<std::string, Claims> tokens_;
  std::map<std::string, RefreshToken> refresh_tokens_;
};

}  // namespace mcpcanary::sim
