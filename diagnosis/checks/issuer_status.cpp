#include "diagnosis/checks/turn.hpp"
#include "diagnosis/keys/sampling.hpp"

namespace mcpcanary::correlation {
namespace {

void add_policy(IssuerStatus& status, const CredentialPolicy& policy) {
  status.grace_period = std::max(status.grace_period, policy.grace_period);
  status.min_prepublish = std::max(status.min_prepublish, policy.min_prepublish);
  if (!policy.grace_period) status.credentials_without_grace.push_back(policy.name);
}

/// Gives when the oldest minted token that shows its signer was signed.
std::optional<Time> add_held_tokens(const Turn& turn, const IssuerRecord& issuer, IssuerStatus& status) {
  std::optional<Time> oldest_mint = Time::max();
  Duration grace = status.grace_period.value_or(0s);
  for (const std::string& name : issuer.watched.credentials) {
    const CredentialRecord& credential = turn.state.credentials.at(name);
    const TokensHeld none{.overdue_at = Time()};
    const TokensHeld& held = credential.held ? *credential.held : none;
    const bool minted = credential.watched.kind.minted;
    const bool opaque = std::any_of(held.current.begin(), held.current.end(),
                                    [](const TokenFacts& token) { return !token.verifiable; });
    status.mints |= minted;
    status.tokens += held.slots;
    status.signer_known_at = std::min(status.signer_known_at, held.signer_known_at);
    status.signer_shown_at = std::min(status.signer_shown_at, held.signer_shown_at);
    status.mints_overdue |= turn.now.wall > held.overdue_at;
    if (!minted || opaque) {
      status.credentials_without_signer.push_back(name);
      continue;
    }
    oldest_mint = std::min(oldest_mint, held.signer_shown_at);
    for (const TokenFacts& token : held.current) grace = std::max(grace, token.lifetime());
  }
  status.sample_interval = grace / samples_in_a_grace_period;
  return oldest_mint == Time::max() ? std::nullopt : oldest_mint;
}

void add_keys(const IssuerRecord& issuer, const Ledger& ledger, IssuerStatus& status) {
  constexpr std::size_t most_named = 20;
  for (const KeyRecord& record : ledger.records()) {
    if (record.unsteady()) status.unsteady_keys.insert(record.key.id);
  }
  for (const auto& [key, targets] : issuer.refusing) {
    for (auto name = targets.begin(); name != targets.end() && status.refused_by[key].size() < most_named; ++name) {
      status.refused_by[key].push_back(*name);
    }
  }
}

}  // namespace

void update_status(Turn& turn, IssuerRecord& issuer) {
  KeyHistory& history = turn.state.keys[issuer.watched.name];
  IssuerStatus status{.polled_at = issuer.polled_at,
                      .poll_interval = issuer.watched.poll_interval,
                      .surveyed_at = issuer.surveyed_at,
                      .keys_known_at = history.status.keys_known_at,
                      .cache_life = history.status.cache_life,
                      .signer_known_at = Time::max(),
                      .mints = false,
                      .signer_shown_at = Time::max(),
                      .login_replies = history.status.login_replies,
                      .min_prepublish = 0s,
                      .jwks_address = issuer.watched.jwks_address,
                      .discovered = issuer.watched.discovered};
  bool summaries = true;
  for (const std::string& name : issuer.watched.credentials) {
    const CredentialRecord& credential = turn.state.credentials.at(name);
    add_policy(status, *credential.watched.policy);
    summaries &= credential.held.has_value();
  }
  if (const auto oldest_mint = add_held_tokens(turn, issuer, status))
    history.ledger.count_round(*oldest_mint, turn.now.wall);
  add_keys(issuer, history.ledger, status);
  continue_runs(status, history.status, summaries, turn.now.wall);

  const bool changed = status != history.status || issuer.saved_ledger_version != history.ledger.version();
  history.status = std::move(status);
  issuer.saved_ledger_version = history.ledger.version();
  if (changed) turn.ask(SaveIssuer{issuer.watched.name});
}

void ask_for_samples(Turn& turn, const IssuerRecord& issuer) {
  const KeyHistory& history = turn.state.keys.at(issuer.watched.name);
  const auto summarized = [&](const std::string& name) { return turn.state.credentials.at(name).held.has_value(); };
  if (!std::all_of(issuer.watched.credentials.begin(), issuer.watched.credentials.end(), summarized)) return;
  const Time* asked_at = find_in(turn.state.sample_requests, issuer.watched.name);
  const auto interval =
      sampling_interval(history, asked_at == nullptr ? std::nullopt : std::optional(*asked_at), turn.now.wall);
  for (const std::string& name : issuer.watched.credentials) {
    const auto wanted = has(history.status.credentials_without_signer, name) ? std::nullopt : interval;
    if (std::exchange(turn.state.credentials.at(name).sample_interval, wanted) != wanted)
      turn.ask(SampleSigners{name, wanted});
  }
}

}  // namespace mcpcanary::correlation
