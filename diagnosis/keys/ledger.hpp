#pragma once

#include <set>

#include "diagnosis/incident.hpp"
#include "diagnosis/keys/key_facts.hpp"
#include "diagnosis/token_facts.hpp"

namespace mcpcanary {

/// `doubtful` is after the provable deadline but before safe_to_remove_at.
BOOST_DEFINE_ENUM_CLASS(Removal, in_time, doubtful, early)
BOOST_DEFINE_ENUM_CLASS(KeyState, published, signing, in_grace, removable, removed)

struct KeyRecord {
  KeyFacts key;
  /// When it was first seen in the JWKS.
  Time first_published{};
  bool present_at_start = false;
  /// When it last came back after a removal.
  std::optional<Time> returned_at;
  std::optional<Time> first_signing;
  std::optional<Time> last_signing;
  /// When another key was seen to have taken over all its signing.
  std::optional<Time> superseded_at;
  /// The latest expiry, the longest lifetime and the algorithm of the tokens it was seen to sign.
  std::optional<Time> tokens_expire_at;
  Duration token_lifetime{};
  std::string token_alg;
  std::optional<Time> removed_at;
  Removal removal = Removal::in_time;
  std::optional<Time> compromised_at;

  // These count polls, and are not stored.
  int polls_present = 0;
  int polls_absent = 0;
  /// Polls in which it came and went, since it was last steady.
  int flaps = 0;

  Time published_since() const { return returned_at.value_or(first_published); }
  bool signing() const { return last_signing && !superseded_at; }
  /// The algorithm that it declares or was seen to use.
  std::string algorithm() const { return key.alg.empty() ? token_alg : key.alg; }
};

/// What is known of the key behind a token.
enum class KeyStatus {
  /// The token is opaque or symmetric, or there is no JWKS to consult.
  unknown,
  published,
  inconsistent,
  removed_early,
  unpublished,
  compromised,
};

/// The history of one issuer's keys.
class Ledger {
 public:
  Ledger() = default;
  explicit Ledger(std::vector<KeyRecord> records) : records_(std::move(records)) {}

  /// The configured grace period. Without one, the lifetime of a key's tokens is used.
  void set_grace(std::optional<Duration> grace) { grace_ = grace; }

  /// Whether this fetch shows a removal or a return, which two more must confirm.
  bool needs_confirmation(const KeyList& fetched) const;
  /// Takes one poll: a single fetch, or three in quick succession. Returns what changed.
  Timeline observe(const std::vector<KeyList>& fetches, Time now);

  /// Notes that a token of a known key exists.
  Timeline record_signing(const TokenFacts& token);
  /// Marks as superseded the keys that no current token uses any more.
  void retire_unused(const std::set<std::string>& keys_in_use, Time now);
  /// Applies the operator's marks, by thumbprint, also to keys that appear later. True if that changed a key.
  bool set_compromised(const std::map<std::string, Time>& marks);
  /// Keeps deadlines as far away as they were, after this machine's clock has stepped back.
  void shift(Duration step);
  /// Takes in what another ledger of the same JWKS has seen.
  void merge(const Ledger& other);

  /// Until when a token of this key provably may be in use.
  std::optional<Time> needed_until(const KeyRecord& record) const;
  std::optional<Time> safe_to_remove_at(const KeyRecord& record) const;
  /// Whether its early removal strands tokens at this moment.
  bool strands_tokens(const KeyRecord& record, Time now) const;
  /// Whether its kid now names another key.
  bool kid_reused(const KeyRecord& record) const;
  KeyState state(const KeyRecord& record, Time now) const;
  KeyStatus status_of(const std::string& key_id, Time now) const;

  const std::vector<KeyRecord>& records() const { return records_; }
  const KeyRecord* find(const std::string& key_id) const;
  bool any_token_verified() const;
  /// Differs whenever something that is stored has changed.
  std::uint64_t version() const { return version_; }

 private:
  void add_new_keys(const std::vector<KeyList>& fetches, Time now, Timeline& changes);
  /// Also takes in any change to the key's JWK.
  std::size_t count_sightings(KeyRecord& record, const std::vector<KeyList>& fetches);
  void observe_key(KeyRecord& record, const std::vector<KeyList>& fetches, Time now, Timeline& changes);
  std::optional<Time> mark_of(const KeyFacts& key) const;
  Duration grace_for(const KeyRecord& record) const;

  std::vector<KeyRecord> records_;
  std::optional<Duration> grace_;
  std::map<std::string, Time> compromised_;
  std::uint64_t version_ = 0;
};

}  // namespace mcpcanary
