#include "diagnosis/keys/gates.hpp"

#include "base/text.hpp"

namespace mcpcanary {
namespace {

/// What stops either step.
std::optional<Gate> doubt_about(const KeyHistory& issuer, const KeyRecord& record, Time now) {
  const auto& polled_at = issuer.status.polled_at;
  if (is_stale(issuer.status, now)) {
    return Gate{Obstacle::stale_ledger,
                fmt::format("The ledger is stale: the JWKS was {}.",
                            polled_at ? "last read at " + clock_time(*polled_at, now) : "not read yet")};
  }
  if (issuer.status.unsteady_keys.contains(record.key.id)) {
    return Gate{Obstacle::unsteady_key, fmt::format("Key {} comes and goes in the JWKS.", record.key.label())};
  }
  return std::nullopt;
}

Gate wait_until(Time when, Time now, const std::string& why) {
  const auto rest = std::chrono::ceil<std::chrono::seconds>(when - now);
  return {Obstacle::too_early, fmt::format("{} Wait {}, until {}.", why, in_words(rest), clock_time(when, now)), when};
}

}  // namespace

bool is_stale(const IssuerStatus& status, Time now) {
  return !status.polled_at || std::chrono::abs(now - *status.polled_at) > 3 * status.poll_interval + 5s;
}

Gate can_sign(const KeyHistory& issuer, const KeyRecord& record, Time now) {
  const std::string key = "Key " + record.key.label();
  if (record.compromised_at) return {Obstacle::compromised, key + " is marked compromised."};
  if (const auto doubt = doubt_about(issuer, record, now)) return *doubt;
  if (record.removed_at) return {Obstacle::not_published, key + " is not in the JWKS."};
  if (issuer.ledger.kid_reused(record))
    return {Obstacle::unsteady_key, key + " shares its kid with another published key."};
  const Time known_everywhere = record.published_since() + issuer.status.min_prepublish;
  if (now < known_everywhere) {
    return wait_until(known_everywhere, now, "Servers may still cache a JWKS without key " + record.key.label() + ".");
  }
  return {std::nullopt,
          fmt::format("{} can sign: it has been published for {}.", key, in_words(now - record.published_since()))};
}

Gate can_remove(const KeyHistory& issuer, const KeyRecord& record, Time now) {
  const std::string key = "Key " + record.key.label();
  const IssuerStatus& status = issuer.status;
  if (!status.credentials_without_grace.empty()) {
    return {Obstacle::no_grace_period,
            fmt::format(
                "Set grace_period on the credential {}: users' tokens and MCP sessions may outlive the probe's token.",
                join_some(status.credentials_without_grace))};
  }
  if (const auto doubt = doubt_about(issuer, record, now)) return *doubt;
  const auto safe_at = issuer.ledger.safe_to_remove_at(record);
  if (!safe_at)
    return {Obstacle::still_signing,
            key + " is still signing. Switch to another key, then run `mcpcanary keys refresh`."};
  const auto& records = issuer.ledger.records();
  const bool signer_known =
      std::any_of(records.begin(), records.end(), [](const KeyRecord& other) { return other.signing(); });
  if (!signer_known || status.mints_overdue || !status.signer_known_at) {
    return {Obstacle::unknown_signer, "The daemon holds no recent token that shows which key signs."};
  }
  if (now < *safe_at) return wait_until(*safe_at, now, "Tokens of key " + record.key.label() + " may still be in use.");
  return {std::nullopt, key + " can be removed: none of its tokens can still be in use."};
}

std::vector<KeyMatch> find_keys(const KeyHistories& issuers, const std::string& name) {
  std::vector<KeyMatch> matches;
  for (const auto& [issuer, stored] : issuers) {
    for (const KeyRecord& record : stored.ledger.records()) {
      if (!name.empty() && (record.key.kid == name || record.key.thumbprint == name || record.key.label() == name))
        matches.push_back({issuer, &record});
    }
  }
  const auto unwatched = [&](const KeyMatch& match) { return !issuers.at(match.issuer).status.watched; };
  if (!std::all_of(matches.begin(), matches.end(), unwatched)) std::erase_if(matches, unwatched);
  return matches;
}

Gate ask_gate(GateRule rule, const KeyHistories& issuers, const std::string& name, Time now) {
  const auto delay = [](const Gate& gate) { return gate.obstacle ? gate.opens_at.value_or(Time::max()) : Time::min(); };
  std::optional<Gate> worst;
  for (const KeyMatch& match : find_keys(issuers, name)) {
    const Gate gate = rule(issuers.at(match.issuer), *match.record, now);
    if (!worst || delay(gate) > delay(*worst)) worst = gate;
  }
  return worst.value_or(Gate{Obstacle::unknown_key, fmt::format("The ledger has no key {}.", printable(name))});
}

}  // namespace mcpcanary
