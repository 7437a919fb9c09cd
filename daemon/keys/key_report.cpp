#include "daemon/keys/key_report.hpp"

#include "base/text.hpp"

namespace mcpcanary {
namespace {

Json evidence_age(const KeyHistory& issuer, Time now) {
  const auto time = evidence_time(issuer);
  return time ? Json(std::max<std::int64_t>(unix_seconds(now) - unix_seconds(*time), 0)) : Json();
}

/// A yes needs fresh evidence from the issuer, which only the gate's command gets. So a listing never words one.
Gate unconfirmed(Gate gate, const char* command, const KeyRecord& record) {
  if (!gate.obstacle) {
    gate.explanation = fmt::format("The ledger shows no obstacle, but only `mcpcanary keys {} {}` asks the issuer.",
                                   command, shell_quoted(record.key.label()));
  }
  return gate;
}

Gate listed_can_sign(const KeyHistory& issuer, const KeyRecord& record, Time now) {
  return unconfirmed(can_sign(issuer, record, now), "can-sign", record);
}

Gate listed_can_remove(const KeyHistory& issuer, const KeyRecord& record, Time now) {
  return unconfirmed(can_remove(issuer, record, now), "can-remove", record);
}

Json gate_json(const Gate& gate) {
  return {{"ok", !gate.obstacle}, {"obstacle", gate.obstacle}, {"summary", gate.explanation}};
}

Json key_json(const std::string& name, const KeyHistory& issuer, const KeyRecord& record, Time now) {
  return {{"issuer", name},
          {"can_sign", record.removed_at ? Json() : gate_json(listed_can_sign(issuer, record, now))},
          {"can_remove", record.removed_at ? Json() : gate_json(listed_can_remove(issuer, record, now))},
          {"evidence_age_seconds", evidence_age(issuer, now)},
          {"kid", text_or_null(record.key.kid)},
          {"thumbprint", record.key.thumbprint},
          {"alg", text_or_null(record.algorithm())},
          {"type", record.key.type},
          {"bits", record.key.bits},
          {"state", state_of(issuer, record, now)},
          {"age_seconds", unix_seconds(now) - unix_seconds(record.first_published)},
          {"first_published_at", rfc3339(record.first_published)},
          {"first_signing_at", time_or_null(record.first_signing)},
          {"last_signing_at", time_or_null(record.last_signing)},
          {"superseded_at", time_or_null(record.superseded_at)},
          {"needed_until", time_or_null(issuer.ledger.needed_until(record))},
          {"safe_to_remove_at", time_or_null(safe_to_remove_at(issuer, record, now))},
          {"removed_at", time_or_null(record.removed_at)},
          {"removal", record.removed_at ? Json(record.removal) : Json()},
          {"compromised_at", time_or_null(record.compromised_at)},
          {"accepted_by", issuer.accepted_by.targets_of(record.key.id)},
          {"warnings", key_warnings(issuer, record)}};
}

}  // namespace

RotationStep rotation_step(const KeyHistory& issuer, Time now) {
  const Ledger& ledger = issuer.ledger;
  const auto newest = [&](auto test) -> const KeyRecord* {
    const auto found = std::find_if(ledger.records().rbegin(), ledger.records().rend(), test);
    return found == ledger.records().rend() ? nullptr : &*found;
  };
  const auto in_state = [&](KeyState state) {
    return newest([&](const KeyRecord& record) { return state_of(issuer, record, now) == state; });
  };
  if (const auto* key = newest([](const KeyRecord& record) { return record.compromised_at && !record.removed_at; })) {
    return {KeyState::removable, fmt::format("Remove key {} now: it is marked compromised.", key->key.label())};
  }
  if (const auto* key = newest([&](const KeyRecord& record) { return ledger.strands_tokens(record, now); })) {
    return {KeyState::in_grace,
            fmt::format("Key {} was removed too early. Publish it again until {}, unless it was compromised.",
                        key->key.label(), clock_time(ledger.valid_until(*key), now))};
  }
  for (const KeyState step : {KeyState::in_grace, KeyState::removable}) {
    if (const auto* key = in_state(step)) return {step, listed_can_remove(issuer, *key, now).explanation};
  }
  const auto* signer = in_state(KeyState::signing);
  const auto* spare = in_state(KeyState::published);
  if (signer == nullptr) return {KeyState::published, "No token has been seen that a published key verifies."};
  if (spare != nullptr && spare->published_since() > signer->first_published)
    return {KeyState::published, listed_can_sign(issuer, *spare, now).explanation};
  return {KeyState::signing,
          "No rotation is under way. To start one, publish a new key beside key " + signer->key.label() + "."};
}

std::vector<std::string> key_warnings(const KeyHistory& issuer, const KeyRecord& record) {
  std::vector<std::string> warnings;
  if (record.compromised_at)
    warnings.push_back("It was marked compromised at " + date_and_time(*record.compromised_at));
  const Duration lead = record.first_signing.value_or(Time::max()) - record.first_published;
  if (!record.present_at_start && lead < issuer.status.min_prepublish) {
    warnings.push_back(fmt::format("It began signing within {} of appearing, less than the min_prepublish of {}",
                                   in_words(std::max<Duration>(lead, 1s)), in_words(issuer.status.min_prepublish)));
  }
  if (record.removed_at && record.removal != Removal::in_time && !record.compromised_at) {
    warnings.emplace_back(record.removal == Removal::early
                              ? "It was removed while its tokens were valid"
                              : "It was removed before safe_to_remove_at, and may have stranded tokens");
  }
  return warnings;
}

Json keys_json(const KeyHistories& issuers, Time now) {
  Json keys = Json::array();
  Json steps = Json::array();
  for (const auto& [name, issuer] : issuers) {
    for (const KeyRecord& record : issuer.ledger.records()) keys.push_back(key_json(name, issuer, record, now));
    if (issuer.ledger.records().empty()) continue;
    const RotationStep step = rotation_step(issuer, now);
    steps.push_back({{"issuer", name},
                     {"step", step.step},
                     {"next", step.next},
                     {"polled_at", time_or_null(issuer.status.polled_at)},
                     {"watched_since", time_or_null(issuer.ledger.watched_since())},
                     {"evidence_age_seconds", evidence_age(issuer, now)},
                     {"stale", is_stale(issuer.status, now)}});
  }
  return {{"keys", std::move(keys)}, {"issuers", std::move(steps)}};
}

Result<KeyExport> export_keys(const jose::KeySet& today, const std::vector<const KeyRecord*>& kept,
                              const std::map<std::string, Time>& compromised) {
  std::vector<std::string> notes;
  KeyList keys;
  for (const KeyFacts& key : today.keys) {
    if (compromised.contains(key.thumbprint)) {
      notes.push_back(fmt::format("key {} is left out, because it is marked compromised", key.label()));
    } else {
      keys.push_back(key);
    }
  }
  for (const KeyRecord* record : kept) {
    const KeyFacts& key = record->key;
    if (compromised.contains(key.thumbprint))
      return fail("key {} is marked compromised, and is never exported", key.label());
    if (std::any_of(keys.begin(), keys.end(), [&](const auto& other) { return other.id == key.id; })) continue;
    if (!key.kid.empty() &&
        std::any_of(keys.begin(), keys.end(), [&](const auto& other) { return other.kid == key.kid; })) {
      notes.push_back(fmt::format("two keys share the kid {}, and many servers try only one", key.label()));
    }
    keys.push_back(key);
  }
  Json members = Json::array();
  for (const KeyFacts& key : keys) members.push_back(Json::parse(key.jwk));
  for (const std::string& jwk : today.other_public_keys) members.push_back(Json::parse(jwk));
  return KeyExport{{{"keys", std::move(members)}}, std::move(notes)};
}

}  // namespace mcpcanary
