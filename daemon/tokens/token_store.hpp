#pragma once

#include "base/async.hpp"
#include "base/json.hpp"
#include "probes/oauth/messages.hpp"
#include "probes/oauth/mint_policy.hpp"
#include "probes/oauth/token_file.hpp"

namespace mcpcanary {

/// Whose tokens a slot holds.
struct SlotOwner {
  std::string credential;
  /// A fingerprint of the settings that decide what tokens the credential gets.
  std::string identity;
  /// A fingerprint of where it reads its static or refresh token from.
  std::string source;
  std::string resource;
  /// Those of the targets that share the slot. Null if the resource is a target's own URL.
  oauth::Origins origins;
};

/// The tokens that the targets of one credential and resource share.
struct TokenSlot {
  explicit TokenSlot(Loop& loop) : minting(loop, 1), introspecting(loop, 1), renewal(loop) {}

  struct Introspection {
    std::string token_id;
    Instant answered_at;
    oauth::Outcome<Json> reply;
  };

  /// The identity and the resource.
  std::string id;
  std::string credential;
  std::string source;
  std::string resource;
  oauth::Origins origins;
  oauth::HeldTokens held;
  oauth::MintState mint;
  /// A few of the targets that use it, to show each new token to. One that waits for a new token gets a place.
  std::vector<std::string> sample_targets;
  /// Set while no target uses it.
  std::optional<Instant> unused_since;
  Semaphore minting;
  Semaphore introspecting;
  std::unique_ptr<Introspection> last_introspection;
  Timer renewal;
};

using SlotPointer = std::shared_ptr<TokenSlot>;

/// Holds every token, through reloads and, by way of the token file, restarts.
class TokenStore {
 public:
  TokenStore(Loop& loop, const oauth::SavedTokens& saved);

  /// If the credential was edited or renamed, its earlier tokens stay as witnesses, for the servers that they were
  /// meant for.
  SlotPointer claim(const SlotOwner& owner);
  /// The tokens are kept for an hour, in case their target comes back.
  void release(TokenSlot& slot);
  /// True if that dropped any.
  bool drop_long_unused();
  void shift_clock(Duration step);

  /// A token without an expiry is left out: it is a static secret that can never be a witness.
  oauth::SavedTokens saved() const;
  std::size_t size() const { return slots_.size(); }

 private:
  SlotPointer unused_for(const std::string& servers);

  Loop& loop_;
  std::map<std::string, SlotPointer> slots_;
  /// The ids of the unused slots, to find after an edit of a credential and after a change of its name.
  std::map<std::pair<std::string, std::string>, std::string> unused_by_credential_;
  std::map<std::string, std::string> unused_by_servers_;
};

}  // namespace mcpcanary
