#include "daemon/tokens/token_store.hpp"

#include "base/text.hpp"

namespace mcpcanary {
namespace {

constexpr Duration unused_slot_life = 1h;

std::string servers_of(const std::string& resource, const oauth::Origins& origins) {
  return origins ? resource + " " + join(*origins, " ") : resource;
}

/// Copies, since a probe that is in flight may still be using the originals.
void inherit_witnesses(TokenSlot& slot, const TokenSlot& earlier, bool outdated) {
  for (const auto& token : earlier.held.all()) {
    const auto witness = std::make_shared<oauth::Token>(*token);
    witness->outdated |= outdated;
    if (!witness->only_for) witness->only_for = earlier.origins;
    slot.held.add_witness(witness);
  }
}

}  // namespace

TokenStore::TokenStore(Loop& loop, const oauth::SavedTokens& saved) : loop_(loop) {
  for (const auto& [id, stored] : saved) {
    TokenSlot& slot = *(slots_[id] = std::make_shared<TokenSlot>(loop_));
    slot.id = id;
    slot.credential = stored.credential;
    slot.source = stored.source;
    slot.resource = stored.resource;
    slot.origins = stored.origins;
    for (const oauth::SavedToken& token : stored.tokens) {
      const auto restored = std::make_shared<oauth::Token>(oauth::from_saved(token));
      token.outdated || token.only_for ? slot.held.add_witness(restored) : slot.held.accept(restored, wall_now());
    }
    release(slot);
  }
}

SlotPointer TokenStore::claim(const SlotOwner& owner) {
  const std::string id = owner.identity + " " + owner.resource;
  const auto edited = unused_by_credential_.extract({owner.credential, owner.resource});
  SlotPointer& slot = slots_[id];
  // A token file from before sources were stored names none.
  if (!slot || (!slot->source.empty() && slot->source != owner.source)) {
    const SlotPointer other_source = std::exchange(slot, std::make_shared<TokenSlot>(loop_));
    if (other_source) {
      inherit_witnesses(*slot, *other_source, false);
    } else if (edited) {
      inherit_witnesses(*slot, *slots_.extract(edited.mapped()).mapped(), true);
    } else if (const auto renamed = unused_for(servers_of(owner.resource, owner.origins))) {
      inherit_witnesses(*slot, *renamed, true);
    }
  }
  slot->id = id;
  slot->credential = owner.credential;
  slot->source = owner.source;
  slot->resource = owner.resource;
  slot->origins = owner.origins;
  if (std::exchange(slot->unused_since, std::nullopt))
    unused_by_servers_.erase(servers_of(owner.resource, owner.origins));
  return slot;
}

void TokenStore::release(TokenSlot& slot) {
  slot.unused_since = steady_now();
  slot.renewal.cancel();
  if (slot.credential.empty()) return;
  unused_by_credential_[{slot.credential, slot.resource}] = slot.id;
  unused_by_servers_[servers_of(slot.resource, slot.origins)] = slot.id;
}

SlotPointer TokenStore::unused_for(const std::string& servers) {
  const auto id = unused_by_servers_.extract(servers);
  const auto slot = id ? slots_.find(id.mapped()) : slots_.end();
  return slot != slots_.end() && slot->second->unused_since ? slot->second : nullptr;
}

bool TokenStore::drop_long_unused() {
  const auto long_unused = [now = steady_now()](const auto& entry) {
    return entry.second->unused_since && now - *entry.second->unused_since >= unused_slot_life;
  };
  if (std::erase_if(slots_, long_unused) == 0) return false;
  const auto dropped = [&](const auto& entry) { return !slots_.contains(entry.second); };
  std::erase_if(unused_by_credential_, dropped);
  std::erase_if(unused_by_servers_, dropped);
  return true;
}

void TokenStore::shift_clock(Duration step) {
  for (const auto& entry : slots_) {
    for (const auto& token : entry.second->held.all()) token->shift(step);
  }
}

oauth::SavedTokens TokenStore::saved() const {
  oauth::SavedTokens saved;
  for (const auto& [id, slot] : slots_) {
    oauth::SavedSlot stored{slot->credential, slot->resource, slot->source, slot->origins};
    for (const auto& token : slot->held.all()) {
      if (token->expires_at) stored.tokens.push_back(oauth::to_saved(*token));
    }
    if (!stored.tokens.empty()) saved.emplace_hint(saved.end(), id, std::move(stored));
  }
  return saved;
}

}  // namespace mcpcanary
