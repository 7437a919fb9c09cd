#include "probes/diagnosis/ledger.hpp"

#include "base/text.hpp"
#include "probes/jose/jwt.hpp"

namespace mcpcanary {
namespace {

/// A key that has been coming and going needs this many agreeing polls before it counts as removed, or as steady.
constexpr int polls_to_trust_absence = 3;
constexpr int polls_to_trust_presence = 5;
constexpr std::size_t most_records = 3 * limits::keys_per_set;

const jose::PublicKey* listed(const jose::KeySet& set, const jose::PublicKey& wanted) {
  for (const auto& key : set.keys) {
    if (key.thumbprint == wanted.thumbprint && key.kid == wanted.kid) return &key;
  }
  return nullptr;
}

TimelineEntry key_event(Time at, const char* kind, const KeyRecord& record, const std::string& what) {
  return {at, kind, fmt::format("Key {} {}", record.key.label(), what)};
}

}  // namespace

bool Ledger::needs_confirmation(const jose::KeySet& fetched) const {
  return std::any_of(records_.begin(), records_.end(), [&](const KeyRecord& record) {
    return record.flaps > 0 || (listed(fetched, record.key) != nullptr) == record.removed_at.has_value();
  });
}

Timeline Ledger::observe(const std::vector<jose::KeySet>& fetches, Time now) {
  Timeline changes;
  add_new_keys(fetches, now, changes);
  for (KeyRecord& record : records_) observe_key(record, fetches, now, changes);
  const auto forgettable = [&](const KeyRecord& record) { return record.removed_at && !strands_tokens(record, now); };
  while (records_.size() > most_records) {
    const auto oldest = std::find_if(records_.begin(), records_.end(), forgettable);
    if (oldest == records_.end()) break;
    records_.erase(oldest);
  }
  return changes;
}

void Ledger::add_new_keys(const std::vector<jose::KeySet>& fetches, Time now, Timeline& changes) {
  const bool first_poll = records_.empty();
  for (const auto& fetched : fetches) {
    for (const auto& key : fetched.keys) {
      const auto same = [&](const KeyRecord& record) {
        return record.key.thumbprint == key.thumbprint && record.key.kid == key.kid;
      };
      if (std::any_of(records_.begin(), records_.end(), same)) continue;
      records_.push_back({.key = key, .first_published = now, .present_at_start = first_poll});
      if (!first_poll) changes.push_back(key_event(now, "key_published", records_.back(), "appeared in the JWKS"));
    }
  }
}

void Ledger::observe_key(KeyRecord& record, const std::vector<jose::KeySet>& fetches, Time now,
                         Timeline& changes) const {
  std::size_t sightings = 0;
  for (const auto& fetched : fetches) {
    if (const auto* key = listed(fetched, record.key)) {
      ++sightings;
      record.key = *key;
    }
  }
  const bool in_use = needed_until(record) > now;
  const bool gone_again_at_once = sightings == 0 && record.returned_at && record.polls_present == 1;
  const bool flapped = in_use && ((sightings > 0 && sightings < fetches.size()) || gone_again_at_once);
  record.flaps += flapped ? 1 : 0;
  record.polls_present = sightings == fetches.size() ? std::min(record.polls_present + 1, 1'000'000) : 0;
  record.polls_absent = sightings == 0 ? std::min(record.polls_absent + 1, 1'000'000) : 0;
  if (!in_use || record.polls_present >= polls_to_trust_presence || record.polls_absent >= polls_to_trust_absence) {
    record.flaps = 0;
  }

  if (sightings > 0 && record.removed_at) {
    record.removed_at.reset();
    record.removal = Removal::in_time;
    record.returned_at = now;
    changes.push_back(key_event(now, "key_returned", record, "is back in the JWKS"));
  } else if (sightings == 0 && !record.removed_at && record.flaps == 0) {
    const auto safe_at = safe_to_remove_at(record);
    const bool doubtful = record.last_signing && (!safe_at || now < *safe_at);
    record.removal = in_use ? Removal::early : doubtful ? Removal::doubtful : Removal::in_time;
    record.removed_at = now;
    changes.push_back(
        key_event(now, "key_removed", record, in_use ? "left the JWKS while its tokens were valid" : "left the JWKS"));
  }
}

bool Ledger::attribute(oauth::Token& token, const std::vector<std::string>& algorithms) const {
  if (!has(algorithms, token.alg)) return false;
  const auto jwt = jose::Jwt::parse(token.value);
  if (!jwt) return false;
  for (const KeyRecord& record : records_) {
    const bool could_be = token.kid == record.key.kid || token.kid.empty() || record.key.kid.empty();
    if (could_be && jwt->signed_by(record.key)) {
      token.key = record.key.id();
      if (!record.removed_at) break;
    }
  }
  return !token.key.empty();
}

Timeline Ledger::record_signing(const oauth::Token& token) {
  Timeline changes;
  for (KeyRecord& record : records_) {
    if (record.key.id() != token.key) continue;
    if (!record.first_signing) {
      changes.push_back(key_event(token.obtained_at, "key_signing", record, "was first seen signing"));
      record.first_signing = token.obtained_at;
    }
    if (record.superseded_at < token.obtained_at) record.superseded_at.reset();
    record.last_signing = std::max(record.last_signing.value_or(token.issued_at), token.issued_at);
    record.tokens_expire_at = std::max(record.tokens_expire_at, token.expires_at);
    record.token_lifetime = std::max(record.token_lifetime, token.lifetime());
    record.token_alg = token.alg;
  }
  return changes;
}

void Ledger::retire_unused(const std::set<std::string>& keys_in_use, Time now) {
  if (keys_in_use.empty()) return;
  for (KeyRecord& record : records_) {
    if (record.signing() && !keys_in_use.contains(record.key.id())) record.superseded_at = now;
  }
}

bool Ledger::set_compromised(const std::map<std::string, Time>& marks) {
  bool changed = false;
  for (KeyRecord& record : records_) {
    const auto mark = marks.find(record.key.thumbprint);
    const auto at = mark == marks.end() ? std::nullopt : std::optional(mark->second);
    changed |= std::exchange(record.compromised_at, at) != at;
  }
  return changed;
}

void Ledger::shift(Duration step) {
  for (KeyRecord& record : records_) {
    for (auto* time : {&record.last_signing, &record.superseded_at, &record.tokens_expire_at}) {
      if (*time) **time += step;
    }
  }
}

std::optional<Time> Ledger::needed_until(const KeyRecord& record) const {
  if (!record.last_signing) return std::nullopt;
  return std::max(record.tokens_expire_at, std::optional(*record.last_signing + grace_.value_or(0s)));
}

Duration Ledger::grace_for(const KeyRecord& record) const {
  Duration lifetime = record.token_lifetime;
  for (const KeyRecord& other : records_) {
    if (!record.last_signing) lifetime = std::max(lifetime, other.token_lifetime);
  }
  return std::max(lifetime, grace_.value_or(0s));
}

std::optional<Time> Ledger::safe_to_remove_at(const KeyRecord& record) const {
  if (record.signing()) return std::nullopt;
  if (record.superseded_at)
    return std::max(needed_until(record), std::optional(*record.superseded_at + grace_for(record)));
  return record.first_published + (record.present_at_start ? grace_for(record) : 0s);
}

bool Ledger::strands_tokens(const KeyRecord& record, Time now) const {
  return record.removed_at && record.removal == Removal::early && !record.compromised_at && needed_until(record) > now;
}

bool Ledger::kid_reused(const KeyRecord& record) const {
  return !record.key.kid.empty() && std::any_of(records_.begin(), records_.end(), [&](const KeyRecord& other) {
    return !other.removed_at && other.key.kid == record.key.kid && other.key.thumbprint != record.key.thumbprint;
  });
}

KeyState Ledger::state(const KeyRecord& record, Time now) const {
  if (record.removed_at) return KeyState::removed;
  if (record.signing()) return KeyState::signing;
  if (!record.last_signing) return KeyState::published;
  return safe_to_remove_at(record) <= now ? KeyState::removable : KeyState::in_grace;
}

Standing Ledger::standing(const std::string& key_id, Time now) const {
  const KeyRecord* record = find(key_id);
  if (record == nullptr) return Standing::unpublished;
  if (record->compromised_at) return Standing::compromised;
  if (record->flaps > 0) return Standing::inconsistent;
  if (strands_tokens(*record, now)) return Standing::removed_early;
  return record->removed_at ? Standing::unpublished : Standing::published;
}

const KeyRecord* Ledger::find(const std::string& key_id) const {
  for (const KeyRecord& record : records_) {
    if (key_id.starts_with(record.key.thumbprint) && record.key.id() == key_id) return &record;
  }
  return nullptr;
}

bool Ledger::any_token_verified() const {
  return std::any_of(records_.begin(), records_.end(), [](const KeyRecord& record) { return record.last_signing; });
}

}  // namespace mcpcanary
