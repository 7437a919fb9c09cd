#include "daemon/tokens/token_store.hpp"

namespace mcpcanary {
namespace {

constexpr Duration unused_slot_life = 1h;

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
    for (const oauth::Token& token : stored.tokens) {
      const auto restored = std::make_shared<oauth::Token>(token);
      token.outdated || token.only_for ? slot.held.add_witness(restored) : slot.held.accept(restored, wall_now());
    }
    release(slot);
  }
}

SlotPointer TokenStore::claim(const SlotOwner& owner) {
  const std::string id = owner.identity + " " + owner.resource;
  const auto unused = unused_.extract({owner.credential, owner.resource});
  SlotPointer& slot = slots_[id];
  // A token file from before sources were stored names none.
  if (!slot || (!slot->source.empty() && slot->source != owner.source)) {
    const SlotPointer other_source = std::exchange(slot, std::make_shared<TokenSlot>(loop_));
    if (other_source) {
      inherit_witnesses(*slot, *other_source, false);
    } else if (unused) {
      inherit_witnesses(*slot, *slots_.extract(unused.mapped()).mapped(), true);
    }
  }
  slot->id = id;
  slot->credential = owner.credential;
  slot->source = owner.source;
  slot->resource = owner.resource;
  slot->origins = owner.origins;
  slot->unused_since.reset();
  return slot;
}

void TokenStore::release(TokenSlot& slot) {
  slot.unused_since = steady_now();
  slot.renewal.cancel();
  if (!slot.credential.empty()) unused_[{slot.credential, slot.resource}] = slot.id;
}

bool TokenStore::drop_long_unused() {
  const auto long_unused = [now = steady_now()](const auto& entry) {
    return entry.second->unused_since && now - *entry.second->unused_since >= unused_slot_life;
  };
  if (std::erase_if(slots_, long_unused) == 0) return false;
  std::erase_if(unused_, [&](const auto& entry) { return !slots_.contains(entry.second); });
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
      if (token->expires_at) stored.tokens.push_back(*token);
    }
    if (!stored.tokens.empty()) saved.emplace_hint(saved.end(), id, std::move(stored));
  }
  return saved;
}

}  // namespace mcpcanary
