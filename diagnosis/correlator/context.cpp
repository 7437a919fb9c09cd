#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary::correlation {
namespace {

constexpr int intervals_between_guard_checks = 60;

std::size_t claims_hash(const TokenFacts& token) { return token.is_jwt() ? std::hash<std::string>()(token.claims) : 0; }

std::string login_reply(const TargetRecord& target, const Answer& answer) {
  return target.policy->url.origin + " " + answer.shape();
}

void complete_key(const State& state, const IssuerRecord& issuer, Trial& trial, Time now) {
  const Ledger& ledger = state.keys.at(issuer.watched.name).ledger;
  trial.key_status = key_status_of(ledger, issuer, *trial.token, now);
  const KeyRecord* record = ledger.find(trial.token->key);
  if (record == nullptr) return;
  const bool needless = trial.key_status == KeyStatus::unpublished || trial.key_status == KeyStatus::compromised;
  trial.key_withdrawn = needless && record->removed_at >= trial.token->obtained_at;
  // A server may fetch the JWKS just before a key returns, and so begin to refuse it only after the repair.
  const Incident* incident =
      state.incidents.covering(subject_of(Cause::rotation_without_grace, issuer.watched.name, record->key.id));
  const IssuerStatus& status = state.keys.at(issuer.watched.name).status;
  // Once caches have expired, only the server's own words still point at the key.
  const bool catching_up = now < record->published_since() + status.cache_life + status.min_prepublish + 1min ||
                           trial.answers.empty() || trial.first().blames.missing_key ||
                           trial.first().blames.signature || trial.first().accepted();
  trial.key_in_question = incident != nullptr && record->published_since() >= incident->opened_at &&
                          record->published_since() > record->first_published && catching_up;
}

void complete_issuer(const State& state, const TargetRecord& target, const IssuerRecord& issuer, Evidence& evidence) {
  const KeyHistory& keys = state.keys.at(target.issuer);
  evidence.jwks_failing = issuer.jwks_failing();
  evidence.jwks_failure_is_new = evidence.jwks_failing && issuer.jwks->failures < state.defaults.failure_threshold;
  evidence.jwks_age = issuer.copy_age;
  evidence.keys_changed_at = issuer.keys_changed_at;
  evidence.token_endpoint_failing = token_endpoint_of(state, issuer).failing();
  evidence.accepted_some_key = keys.accepted_by.contains_target(evidence.target);
  for (Trial* trial : evidence.trials()) {
    if (trial->token) complete_key(state, issuer, *trial, evidence.now);
    if (evidence.guard || trial->answers.empty() || !trial->ever(&Answer::suspect)) continue;
    if (keys.status.login_replies.contains(login_reply(target, trial->last()))) evidence.guard = trial->last();
  }
  const auto& token = evidence.leading().token;
  const KeyRecord* record = token ? keys.ledger.find(token->key) : nullptr;
  const Incident* incident = state.incidents.covering(subject_of(Cause::key_not_published, target.issuer));
  evidence.key_published_late =
      record != nullptr && incident != nullptr && record->published_since() >= incident->opened_at &&
      evidence.now < record->published_since() + keys.status.cache_life + keys.status.min_prepublish + 1min;
}

void complete_credential(const CredentialRecord& credential, Evidence& evidence) {
  evidence.static_token = !credential.watched.kind.minted;
  evidence.revokes_own_tokens = revokes_own_tokens(credential);
  const bool rejected = credential.rejections.failing() && !evidence.static_token;
  evidence.client_rejected_since = rejected ? std::optional(credential.rejections.first_failed_at) : std::nullopt;
  // The token's own replacement does not count.
  Trial& current = evidence.current;
  if (!evidence.fresh && current.token)
    current.minted_over = has_several_tokens(credential) && credential.overlap.minted_over(*current.token);
}

void remember_acceptances(Turn& turn, TargetRecord& target, const Evidence& evidence) {
  constexpr std::size_t remembered = 12;
  const auto trials = evidence.trials();
  KeyHistory* keys = find_in(turn.state.keys, target.issuer);
  for (const Trial* trial : trials) {
    if (!trial->token || !trial->ever(&Answer::accepted)) continue;
    const TokenFacts& token = *trial->token;
    target.accepted_any = true;
    if (trial == &evidence.leading()) target.accepted_claims = claims_hash(token);
    if (!has(target.accepted_tokens, token.id)) target.accepted_tokens.push_back(token.id);
    if (keys != nullptr && !token.key.empty() && keys->accepted_by.add(token.key, evidence.target)) {
      turn.ask(SaveAcceptance{target.issuer, token.key, evidence.target});
    }
  }
  if (target.accepted_tokens.size() <= remembered) return;
  std::erase_if(target.accepted_tokens, [&](const std::string& id) {
    return std::none_of(trials.begin(), trials.end(),
                        [&](const Trial* trial) { return trial->token && trial->token->id == id; });
  });
}

void remember_refusals(IssuerRecord& issuer, const Evidence& evidence) {
  for (const Trial* trial : evidence.trials()) {
    if (!trial->token || trial->key_status != KeyStatus::published) continue;
    const TokenFacts& token = *trial->token;
    const bool refused = trial->always(&Answer::refused) || (trial->always(&Answer::suspect) && evidence.has_control());
    // A key that this target knows may be refused for a reason that has nothing to do with it.
    const bool about_key =
        !trial->key_accepted_before || (evidence.has_control() && !token.same_signer(evidence.leading().token));
    if (refused && about_key && !token.may_be_called_expired(evidence.now) && !token.outdated) {
      issuer.review_at_next_tick |= issuer.refusing[token.key].insert(evidence.target).second;
    } else if (auto* refusing = find_in(issuer.refusing, token.key);
               refusing != nullptr && trial->always(&Answer::accepted)) {
      issuer.review_at_next_tick |= refusing->erase(evidence.target) > 0;
    }
  }
}

void remember_guard(Turn& turn, TargetRecord& target, const Evidence& evidence) {
  if (!evidence.leading().always(&Answer::accepted)) return;
  const Answer* guard = nullptr;
  for (const Trial* trial : evidence.trials()) {
    // A redirect that only one token gets shows it too.
    if (!target.guard && trial->answers.size() > 1 && trial->always(&Answer::suspect) &&
        !trial->last().redirect.empty())
      guard = &trial->last();
  }
  if (evidence.anonymous) {
    target.guard_checked_at = evidence.now;
    if (judge_forgery(*evidence.anonymous, evidence.leading().last()) != Enforcement::no_evidence)
      guard = &*evidence.anonymous;
  }
  if (guard == nullptr) return;
  target.guard = std::make_unique<Answer>(*guard);
  target.guard->detail = std::string();
  constexpr std::size_t most_stored = 200;
  KeyHistory* keys = find_in(turn.state.keys, target.issuer);
  if (keys != nullptr && guard->may_ask_for_login() && keys->status.login_replies.size() < most_stored) {
    keys->status.login_replies.insert(login_reply(target, *guard));
  }
}

}  // namespace

const Incident* incident_of(const State& state, const TargetRecord& target) {
  if (const Incident* own = state.incidents.find(target.group.value_or(target_subject(target.policy->name))))
    return own;
  return target.joined ? state.incidents.covering(*target.joined) : nullptr;
}

void complete(const State& state, Evidence& evidence) {
  const TargetRecord* target = find_in(state.targets, evidence.target);
  if (target == nullptr || !target->policy) return;
  const Cadence& cadence = target->policy->cadence;
  const Incident* open = incident_of(state, *target);
  evidence.credential = target->policy->credential;
  evidence.issuer = target->issuer;
  evidence.only_signs_in = target->policy->only_signs_in();
  evidence.due = {is_era_due(state, *target, true, evidence.now), is_era_due(state, *target, false, evidence.now)};
  set_sign_in_due(*target, evidence.now, evidence.due);
  evidence.last_healthy = target->last_healthy;
  evidence.recent = target->history.recent(cadence);
  evidence.open_cause = open != nullptr ? std::optional(open->finding.cause) : std::nullopt;
  if (target->age_limit) evidence.age_limit = target->age_limit->first * 4 / 5;
  evidence.guard = target->guard ? std::optional(*target->guard) : std::nullopt;
  evidence.guard_check_due = !target->guard_checked_at || std::chrono::abs(evidence.now - *target->guard_checked_at) >=
                                                              intervals_between_guard_checks * cadence.interval;
  if (const auto* credential = find_in(state.credentials, evidence.credential))
    complete_credential(*credential, evidence);
  if (const auto* issuer = find_in(state.issuers, target->issuer)) complete_issuer(state, *target, *issuer, evidence);

  const KeyHistory* keys = find_in(state.keys, target->issuer);
  const auto& answers = evidence.current.answers;
  // Without an issuer nothing stores how a target refuses, but an incident that is open from before shows it.
  const bool was_refusing =
      keys == nullptr && open != nullptr && concerns_tokens(open->finding.cause) && !target->last_healthy;
  if (was_refusing && !answers.empty() && answers.back().may_ask_for_login()) evidence.guard = answers.back();
  for (Trial* trial : evidence.trials()) {
    if (!trial->token) continue;
    const TokenFacts& token = *trial->token;
    trial->token_accepted_before = has(target->accepted_tokens, token.id);
    trial->key_accepted_before = token.key.empty()
                                     ? trial->key_status == KeyStatus::unknown && target->accepted_any
                                     : keys != nullptr && keys->accepted_by.contains(token.key, evidence.target);
    trial->claims_changed =
        target->accepted_claims != 0 && token.is_jwt() && claims_hash(token) != target->accepted_claims;
  }
  // Which tokens a target accepted is not stored. Had it refused this one before the restart, an incident would be
  // open.
  Trial& current = evidence.current;
  if (!target->last_healthy && open == nullptr && current.token && current.token->obtained_at < state.started_at) {
    current.token_accepted_before |= current.key_accepted_before || current.key_status == KeyStatus::unknown;
  }
  compare_with_anonymous(evidence);
}

void remember(Turn& turn, TargetRecord& target, const Evidence& evidence, const Verdict& verdict, Instant began) {
  remember_acceptances(turn, target, evidence);
  remember_guard(turn, target, evidence);
  if (IssuerRecord* issuer = find_in(turn.state.issuers, target.issuer)) remember_refusals(*issuer, evidence);
  CredentialRecord* credential = find_in(turn.state.credentials, evidence.credential);
  const Trial& leading = evidence.leading();
  if (credential == nullptr || !leading.token || !leading.ever(&Answer::accepted)) return;
  if (verdict.shared && verdict.shared->cause == Cause::token_revoked && evidence.fresh) {
    credential->overlap.note_revocation(*verdict.shared->trial.token, turn.now.wall);
  }
  credential->overlap.note_acceptance(*leading.token,
                                      turn.now.wall - std::chrono::ceil<Duration>(turn.now.steady - began));
}

}  // namespace mcpcanary::correlation
