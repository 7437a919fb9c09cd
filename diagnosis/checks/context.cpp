#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

constexpr int intervals_between_anonymous_checks = 60;

std::uint64_t claims_hash(const TokenFacts& token) { return token.is_jwt() ? stable_hash(token.claims) : 0; }

/// When a fault began, if it stands.
std::optional<Time> standing_since(const State& state, const Subject& check) {
  const Persistence& tries = state.faults.tries(check);
  return tries.stands() ? std::optional(tries.standing().since) : std::nullopt;
}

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
  const auto since = standing_since(state, {Scope::issuer, issuer.watched.name, Topic::key, record->key.id});
  const IssuerStatus& status = state.keys.at(issuer.watched.name).status;
  // Once caches have expired, only the server's own words still point at the key.
  const bool catching_up = now < record->published_since() + status.cache_life + status.min_prepublish + 1min ||
                           trial.answers.empty() || trial.first().blames.missing_key ||
                           trial.first().blames.signature || trial.first().accepted();
  trial.key_in_question =
      since && record->published_since() >= since && record->published_since() > record->first_published && catching_up;
}

void complete_issuer(const State& state, const TargetRecord& target, const IssuerRecord& issuer, Evidence& evidence) {
  const KeyHistory& keys = state.keys.at(target.issuer);
  // A poll that fails by chance does not take over refusals that have a cause already.
  evidence.jwks_failing = issuer.jwks && issuer.jwks->unsound() && (issuer.jwks->tries.hurts() || !evidence.open_cause);
  evidence.jwks_age = issuer.copy_age;
  evidence.keys_changed_at = issuer.keys_changed_at;
  evidence.token_endpoint_failing = token_endpoint_of(state, issuer).unsound();
  evidence.accepted_some_key = keys.accepted_by.contains_target(evidence.target);
  for (Trial* trial : evidence.trials()) {
    if (trial->token) complete_key(state, issuer, *trial, evidence.now);
    if (evidence.usual_anonymous || trial->answers.empty() || !trial->ever(&Answer::suspect)) continue;
    if (keys.status.login_replies.contains(login_reply(target, trial->last())))
      evidence.usual_anonymous = trial->last();
  }
  const auto& token = evidence.leading().token;
  const KeyRecord* record = token ? keys.ledger.find(token->key) : nullptr;
  const auto since = standing_since(state, {Scope::issuer, target.issuer, Topic::unpublished});
  evidence.key_published_late =
      record != nullptr && since && record->published_since() >= since &&
      evidence.now < record->published_since() + keys.status.cache_life + keys.status.min_prepublish + 1min;
}

void complete_credential(const CredentialRecord& credential, Evidence& evidence) {
  evidence.static_token = !credential.watched.kind.minted;
  evidence.revokes_own_tokens = revokes_own_tokens(credential);
  const bool rejected = credential.rejections.tries.failing() && !evidence.static_token;
  evidence.client_rejected_since =
      rejected ? std::optional(credential.rejections.tries.standing().since) : std::nullopt;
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
    if (trial == &evidence.leading() && std::exchange(target.baseline.claims, claims_hash(token)) != claims_hash(token))
      save_baseline(turn, target);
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

void remember_anonymous(Turn& turn, TargetRecord& target, const Evidence& evidence) {
  if (!evidence.leading().always(&Answer::accepted)) return;
  const Answer* usual = nullptr;
  for (const Trial* trial : evidence.trials()) {
    // A redirect that only one token gets shows it too.
    if (!target.usual_anonymous && trial->answers.size() > 1 && trial->always(&Answer::suspect) &&
        !trial->last().redirect.empty())
      usual = &trial->last();
  }
  if (evidence.anonymous) {
    target.anonymous_checked_at = evidence.now;
    if (judge_forgery(*evidence.anonymous, evidence.leading().last()) != Enforcement::no_evidence)
      usual = &*evidence.anonymous;
  }
  if (usual == nullptr) return;
  target.usual_anonymous = std::make_unique<Answer>(*usual);
  target.usual_anonymous->detail = std::string();
  constexpr std::size_t most_stored = 200;
  KeyHistory* keys = find_in(turn.state.keys, target.issuer);
  if (keys != nullptr && usual->may_ask_for_login() && keys->status.login_replies.size() < most_stored) {
    keys->status.login_replies.insert(login_reply(target, *usual));
  }
}

void add_acceptances(const TargetRecord& target, const KeyHistory* keys, Evidence& evidence) {
  for (Trial* trial : evidence.trials()) {
    if (!trial->token) continue;
    const TokenFacts& token = *trial->token;
    trial->token_accepted_before = has(target.accepted_tokens, token.id);
    trial->key_accepted_before = token.key.empty()
                                     ? trial->key_status == KeyStatus::unknown && target.accepted_any
                                     : keys != nullptr && keys->accepted_by.contains(token.key, evidence.target);
    trial->claims_changed =
        target.baseline.claims != 0 && token.is_jwt() && claims_hash(token) != target.baseline.claims;
  }
}

}  // namespace

const Fault* fault_of(const State& state, const std::string& target) {
  if (state.faults.tries(target_subject(target)).hurts()) return state.faults.find(target_subject(target));
  const Fault* blaming = state.faults.find(target_subject(target, Topic::tokens));
  return blaming == nullptr ? nullptr : state.faults.find(blaming->finding.subject);
}

void complete(const State& state, Evidence& evidence) {
  const TargetRecord* target = find_in(state.targets, evidence.target);
  if (target == nullptr || !target->policy) return;
  const Cadence& cadence = target->policy->cadence;
  const Fault* open = fault_of(state, evidence.target);
  evidence.credential = target->policy->credential;
  evidence.issuer = target->issuer;
  evidence.only_signs_in = target->policy->only_signs_in();
  evidence.due = {is_era_due(state, *target, true, evidence.now), is_era_due(state, *target, false, evidence.now)};
  set_sign_in_due(state, *target, evidence.now, evidence.due);
  evidence.refused_often |= state.faults.tries(target_subject(evidence.target, Topic::throttling)).failing();
  evidence.last_healthy = target->health.last_healthy;
  const bool healthy_in_this_run = evidence.last_healthy >= state.started_at;
  const Persistence& probes = state.faults.tries(target_subject(evidence.target));
  evidence.recent = {.brief_refusals = probes.count(brief_refusal_way(), 20),
                     .failed_throughout = probes.in_a_run(),
                     .fails_at_random = probes.mixed() && (probes.hurts() || probes.suspected()),
                     .refused_new_token = target->refused_new_token};
  if (target->refuses_at_that_age) evidence.recent.usual_age_at_refusal = target->age_at_refusal;
  evidence.open_cause = open != nullptr ? std::optional(open->finding.cause) : std::nullopt;
  if (const Fault* limit = state.faults.find(target_subject(evidence.target, Topic::lifetime));
      limit != nullptr && limit->age > 0s)
    evidence.age_limit = limit->age * 4 / 5;
  evidence.usual_anonymous = target->usual_anonymous ? std::optional(*target->usual_anonymous) : std::nullopt;
  evidence.anonymous_check_due =
      !target->anonymous_checked_at || std::chrono::abs(evidence.now - *target->anonymous_checked_at) >=
                                           intervals_between_anonymous_checks * cadence.interval;
  if (const auto* credential = find_in(state.credentials, evidence.credential))
    complete_credential(*credential, evidence);
  if (const auto* issuer = find_in(state.issuers, target->issuer)) complete_issuer(state, *target, *issuer, evidence);

  const KeyHistory* keys = find_in(state.keys, target->issuer);
  const auto& answers = evidence.current.answers;
  // Without an issuer nothing stores how a target refuses, but its stored fault shows it.
  const bool was_refusing =
      keys == nullptr && open != nullptr && concerns_tokens(open->finding.cause) && !healthy_in_this_run;
  if (was_refusing && !answers.empty() && answers.back().may_ask_for_login()) evidence.usual_anonymous = answers.back();
  add_acceptances(*target, keys, evidence);
  // Storing each token that a target accepts would cost a write at each renewal. A refusal would have left a fault.
  Trial& current = evidence.current;
  if (!healthy_in_this_run && open == nullptr && current.token && current.token->obtained_at < state.started_at) {
    current.token_accepted_before |= current.key_accepted_before || current.key_status == KeyStatus::unknown;
  }
  compare_with_anonymous(evidence);
}

void remember(Turn& turn, TargetRecord& target, const Evidence& evidence, const Verdict& verdict, Instant began) {
  remember_acceptances(turn, target, evidence);
  remember_anonymous(turn, target, evidence);
  target.refused_new_token = verdict.refused_new_token.value_or(target.refused_new_token);
  if (const auto age = verdict.age_at_refusal)
    target.refuses_at_that_age = is_about(*age, std::exchange(target.age_at_refusal, *age));
  if (IssuerRecord* issuer = find_in(turn.state.issuers, target.issuer)) remember_refusals(*issuer, evidence);
  CredentialRecord* credential = find_in(turn.state.credentials, evidence.credential);
  const Trial& leading = evidence.leading();
  if (credential == nullptr || !leading.token || !leading.ever(&Answer::accepted)) return;
  if (verdict.shared && verdict.age_at_refusal) {
    credential->overlap.note_revocation(*verdict.shared->trial.token, turn.now.wall);
  }
  credential->overlap.note_acceptance(*leading.token,
                                      turn.now.wall - std::chrono::ceil<Duration>(turn.now.steady - began));
}

}  // namespace mcpcanary::correlation
