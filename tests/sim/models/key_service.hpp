#pragma once

#include <set>

#include "tests/sim/models/host.hpp"

namespace mcpcanary::sim {

/// `material` names the key pair. It is the kid, unless a scenario reuses a kid or renames a key.
struct Key {
  std::string kid;
  std::string material;

  auto operator<=>(const Key&) const = default;
};

using Keys = std::vector<Key>;

/// One reply to a fetch of the JWKS.
struct KeyCopy {
  Keys keys;
  Time made_at{};
  /// The replica that made it left out a published key.
  bool incomplete = false;
};

/// The keys of one issuer: what its replicas publish and sign with, and the cache in front of them. It starts by
/// publishing key A and signing with it.
class KeyService {
 public:
  explicit KeyService(std::uint64_t seed) : dice_(seed) {}

  void set(Options& options);
  void publish(const Key& key);
  void remove(const Key& key);
  /// With `server`, only for that server's tokens, or with "users" for everyone's but the monitor's.
  void sign_with(const Key& key, const std::string& server);
  /// A rolling deploy, whose new replicas know only the new key.
  void roll_out(const Key& key, Duration over);

  /// `who` tells callers apart, since each one's requests go round the replicas.
  KeyCopy fetch(const std::string& who, bool revalidate = false);
  Key signer_for(const std::string& who, const std::string& audience);

  const Keys& published() const { return published_; }
  /// Whether a replica has ever gone on signing with a key that the others had left.
  bool has_lagged() const { return has_lagged_; }
  Duration cache_life() const { return cache_; }
  /// When any replica last signed with a key, which is now if one still does.
  std::optional<Time> last_signing(const Key& key) const;
  /// Whether every fetch by a server would list the key.
  bool serves_everywhere(const Key& key) const;
  /// Why a server that cannot find this key refuses its tokens.
  Cause why_missing(const Key& key) const;

 private:
  struct Rollout {
    Key key;
    Time began;
    Duration over;
  };

  bool reaches_last_replica(const std::string& who);
  bool reaches_new_replica();
  std::set<Key> signers() const;
  /// To call before the signers change.
  void note_signers();

  Dice dice_;
  int replicas_ = 2;
  bool random_balancer_ = false;
  /// The kid that the last replica does not list, and the one that it signs with.
  std::string replica_lacks_;
  std::string replica_signs_;
  bool has_lagged_ = false;
  Duration cache_ = 0s;
  /// Whose fetches pass through the cache: "all", "monitor" or "servers".
  std::string cache_for_ = "all";
  /// Whether the cache passes on a request that says no-cache.
  bool cache_revalidates_ = false;

  Keys published_ = {{"A", "A"}};
  std::set<Key> ever_published_ = {{"A", "A"}};
  Key signer_ = {"A", "A"};
  std::map<std::string, Key> signer_by_server_;
  std::optional<Rollout> rollout_;
  std::map<Key, Time> last_signing_;
  std::map<std::string, int> requests_;
  std::optional<KeyCopy> cached_;
};

}  // namespace mcpcanary::sim
