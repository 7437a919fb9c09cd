#include "diagnosis/rules/target_rules.hpp"

#include <array>

#include "base/text.hpp"

namespace mcpcanary {
namespace {

using Match = std::optional<Diagnosis>;

/// The evidence, with its trials sorted into those that the target refuses and those that it accepts.
class Trials {
 public:
  explicit Trials(const Evidence& all) : evidence(all), leading(all.leading()) {
    for (const Trial* trial : all.trials()) {
      if (trial->always(&Answer::accepted)) accepted_.push_back(trial);
    }
    for (const Trial* trial : all.trials()) {
      if (is_refusal(*trial) && counts_against_server(*trial)) refused_.push_back(trial);
    }
  }

  const Evidence& evidence;
  const Trial& leading;

  template <class Test>
  const Trial* refused(Test test) const {
    return first_of(refused_, test);
  }
  template <class Test>
  const Trial* accepted(Test test) const {
    return first_of(accepted_, test);
  }
  const Trial* leading_refused() const { return has(refused_, &leading) ? &leading : nullptr; }
  bool says(Reason reason) const { return leading_refused() != nullptr && leading.main_answer().reason == reason; }
  bool any_accepted() const { return !accepted_.empty(); }

  /// A 5xx or a failed call counts when the token is the only difference between it and a success.
  bool is_refusal(const Trial& trial) const {
    if (explained_by_ledger(trial)) return true;
    if (trial.answers.size() < 2 || !trial.always(&Answer::suspect) || trial.inconsistent()) return false;
    if (trial.always(&Answer::refused) || any_accepted()) return true;
    // With no success to compare, a token known to be dead is to blame if the server refuses a missing one properly.
    const auto sound = [&](const Trial* other) { return !known_dead(*other); };
    const auto trials = evidence.trials();
    return evidence.anonymous && evidence.anonymous->refused() && std::none_of(trials.begin(), trials.end(), sound);
  }

  bool counts_against_server(const Trial& trial) const {
    if (!trial.token) return evidence.credential.empty();
    if (trial.token->near_expiry(evidence.now)) return false;
    if (&trial == &leading) return true;
    if (evidence.refusal_expected(trial)) return false;
    if (trial.key_gone()) return true;
    if (trial.token->expiry_assumed && trial.main_answer().reason == Reason::token_expired) return false;
    // An older token that never worked here shows no new fault, unless the server used to accept its key.
    return trial.token_accepted_before || (trial.key_accepted_before && !trial.token->same_signer(*leading.token));
  }

 private:
  template <class Test>
  static const Trial* first_of(const std::vector<const Trial*>& trials, Test test) {
    const auto found = std::find_if(trials.begin(), trials.end(), [&](const Trial* trial) { return test(*trial); });
    return found == trials.end() ? nullptr : *found;
  }

  bool known_dead(const Trial& trial) const {
    return trial.token && (trial.key_status == KeyStatus::removed_early || trial.token->expired(evidence.now));
  }

  std::vector<const Trial*> accepted_;
  std::vector<const Trial*> refused_;
};

constexpr auto any_trial = [](const Trial& /*trial*/) { return true; };

auto key_is(KeyStatus status) {
  return [status](const Trial& trial) { return trial.key_status == status; };
}

Match blame(Cause cause, const Trial* trial, std::vector<Cause> also_possible = {}) {
  if (trial == nullptr) return std::nullopt;
  // A 5xx that only says that the server cannot verify may come from a deploy, and pass.
  const bool may_be_brief =
      trial->main_answer().status >= 500 && trial->main_answer().reason == Reason::verifier_unavailable;
  return Diagnosis{cause, *trial, !may_be_brief, std::move(also_possible), trial->token ? trial->token->key : ""};
}

bool is_new_published_key(const Trial& trial) {
  return trial.key_status == KeyStatus::published && !trial.key_accepted_before;
}

const Trial* briefly_refused(const Trials& trials) {
  for (const Trial* trial : trials.evidence.trials()) {
    if (trial->inconsistent() && !explained_by_ledger(*trial) &&
        !(trial->token && trial->token->near_expiry(trials.evidence.now))) {
      return trial;
    }
  }
  return nullptr;
}

/// The trial that shows the target to refuse tokens now and then; null if it has not done so often enough.
const Trial* often_refused(const Trials& trials) {
  const Trial* brief = briefly_refused(trials);
  if (trials.evidence.earlier_brief_refusals + (brief != nullptr ? 1 : 0) < brief_refusals_for_incident) return nullptr;
  // A server that refuses at random will sometimes refuse every try of one round.
  return brief == nullptr && trials.any_accepted() ? trials.refused(any_trial) : brief;
}

// ---- Faults of the issuer or the credential

Match jwks_unavailable(const Trials& trials) {
  if (!trials.evidence.jwks_failing) return std::nullopt;
  // A key known to be gone explains its own refusals, whatever has become of the JWKS since.
  if (trials.refused(key_is(KeyStatus::removed_early)) != nullptr) return std::nullopt;
  if (const auto* refused = trials.refused(any_trial)) return blame(Cause::jwks_unavailable, refused);
  if (trials.leading.token && trials.leading.last().server_error())
    return Diagnosis{Cause::jwks_unavailable, trials.leading};
  // A server's replicas lose their cached keys one after another.
  const bool began_before = trials.evidence.open_cause == Cause::intermittent_rejection;
  return began_before ? Match() : blame(Cause::jwks_unavailable, often_refused(trials));
}

Match jwks_inconsistent(const Trials& trials) {
  return blame(Cause::jwks_inconsistent, trials.refused(key_is(KeyStatus::inconsistent)));
}

/// The issuer's rules tell key_id_reused from rotation_without_grace.
Match rotation_without_grace(const Trials& trials) {
  constexpr Cause cause = Cause::rotation_without_grace;
  if (const auto* stranded = trials.refused(key_is(KeyStatus::removed_early))) return blame(cause, stranded);
  // The key is back, but this server has not fetched it yet.
  const auto still_refused = [&](const Trial& trial) {
    return trial.token && !trial.token->key.empty() && trial.token->key == trials.evidence.open_key;
  };
  if (const auto* stranded = trials.refused(still_refused)) return blame(cause, stranded);
  // The new key replaced the old in one step, and this server still has only the old one.
  const auto* cached = trials.accepted(key_is(KeyStatus::removed_early));
  if (cached == nullptr || !is_new_published_key(trials.leading)) return std::nullopt;
  auto match = blame(cause, trials.leading_refused(), {Cause::stale_jwks_cache});
  if (match) match->key = cached->token->key;
  return match;
}

Match key_not_published(const Trials& trials) {
  return trials.leading.key_status == KeyStatus::unpublished ? blame(Cause::key_not_published, trials.leading_refused())
                                                             : Match();
}

Match token_endpoint_unavailable(const Trials& trials) {
  const bool explains = trials.evidence.token_endpoint_failing && trials.says(Reason::verifier_unavailable);
  return explains ? blame(Cause::token_endpoint_unavailable, &trials.leading) : Match();
}

Match probe_token_expired(const Trials& trials) {
  const auto& token = trials.leading.token;
  if (!trials.evidence.static_token || !token || !trials.is_refusal(trials.leading)) return std::nullopt;
  const bool expired = token->expires_at ? token->expired(trials.evidence.now) : trials.says(Reason::token_expired);
  return expired ? blame(Cause::probe_token_expired, &trials.leading) : Match();
}

// ---- Faults of the target

Match intermittent_rejection(const Trials& trials) {
  return blame(Cause::intermittent_rejection, often_refused(trials));
}

Match clock_skew(const Trials& trials) {
  return blame(Cause::clock_skew, trials.refused([&](const Trial& trial) {
    if (!trial.token || trial.active == false) return false;
    const Answer& answer = trial.main_answer();
    if (answer.reason == Reason::token_expired || answer.reason == Reason::token_not_yet_valid) return true;
    constexpr Duration rounding = 2s;
    const auto& token = *trial.token;
    if (!answer.server_time || !token.expires_at) return false;
    const Time on_our_clock = *answer.server_time - token.issuer_clock_offset;
    return on_our_clock < token.issued_at - rounding || on_our_clock > *token.expires_at;
  }));
}

Match claims_mismatch(const Trials& trials) {
  return trials.says(Reason::invalid_claims) ? blame(Cause::claims_mismatch, &trials.leading) : Match();
}

Match insufficient_scope(const Trials& trials) {
  return trials.says(Reason::insufficient_scope) ? blame(Cause::insufficient_scope, &trials.leading) : Match();
}

Match algorithm_rejected(const Trials& trials) {
  return blame(Cause::algorithm_rejected, trials.refused([&](const Trial& trial) {
    if (!trial.token) return false;
    const auto other_algorithm = [&](const Trial& other) {
      return other.key_status == KeyStatus::published && other.token->alg != trial.token->alg;
    };
    return trial.main_answer().blames_algorithm ||
           (trial.key_status == KeyStatus::published && trial.key_accepted_before &&
            trials.accepted(other_algorithm) != nullptr);
  }));
}

Match stale_jwks_cache(const Trials& trials) {
  if (!is_new_published_key(trials.leading)) return std::nullopt;
  const auto* witness = trials.accepted(key_is(KeyStatus::published));
  // The witness that showed it may expire before the cache does.
  if (witness == nullptr && trials.evidence.open_cause != Cause::stale_jwks_cache) return std::nullopt;
  const bool algorithms_differ = witness != nullptr && witness->token->alg != trials.leading.token->alg;
  return blame(Cause::stale_jwks_cache, trials.leading_refused(),
               algorithms_differ ? std::vector{Cause::algorithm_rejected} : std::vector<Cause>());
}

Match token_revoked(const Trials& trials) {
  const Trial& held = trials.evidence.current;
  if (!trials.leading.always(&Answer::accepted)) return std::nullopt;
  if (trials.evidence.fresh && held.token && held.token->same_signer(*trials.leading.token)) {
    const bool turned_inactive =
        held.active == false && trials.leading.active == true && !held.token->near_expiry(trials.evidence.now);
    if (turned_inactive || trials.refused([&](const Trial& trial) { return &trial == &held; }) != nullptr) {
      return blame(Cause::token_revoked, &held);
    }
  }
  return blame(Cause::token_revoked, trials.refused([](const Trial& trial) {
    return trial.active == false || trial.main_answer().reason == Reason::token_revoked;
  }));
}

/// What else could explain a refusal that names no cause.
std::vector<Cause> other_explanations(const Trials& trials, const Trial& trial) {
  std::vector<Cause> causes;
  const auto reason = trial.main_answer().reason.value_or(Reason::unspecified);
  const bool vague = reason == Reason::unspecified || reason == Reason::invalid_token;
  if (!trial.token) return causes;
  if (&trial == &trials.leading && (reason == Reason::unspecified || (vague && !trial.problems.empty()))) {
    causes.push_back(Cause::claims_mismatch);
  }
  const bool never_replaced = !trials.evidence.fresh && trial.token_accepted_before;
  if (reason == Reason::token_revoked || (vague && never_replaced)) causes.push_back(Cause::token_revoked);
  return causes;
}

Match verifier_failure(const Trials& trials) {
  const Trial& trial = trials.leading;
  const bool verifies = trial.key_status == KeyStatus::published ? trial.active != false : trial.active == true;
  const bool should_work = verifies && trial.key_accepted_before && !trials.says(Reason::token_revoked);
  if (!should_work && !trials.says(Reason::verifier_unavailable)) return std::nullopt;
  return blame(Cause::verifier_failure, trials.leading_refused(), other_explanations(trials, trial));
}

Match auth_rejected(const Trials& trials) {
  const Trial* trial = trials.refused(any_trial);
  if (trial == nullptr) return std::nullopt;
  auto others = other_explanations(trials, *trial);
  if (trial->token && trial->token->is_jwt() && trial->key_status == KeyStatus::unknown &&
      trial->token_accepted_before) {
    others.insert(others.begin(), Cause::rotation_without_grace);
  }
  return blame(Cause::auth_rejected, trial, others);
}

/// The first that matches wins. docs/causes.md has the same order.
constexpr std::array rules = {jwks_unavailable,
                              jwks_inconsistent,
                              rotation_without_grace,
                              key_not_published,
                              token_endpoint_unavailable,
                              probe_token_expired,
                              intermittent_rejection,
                              clock_skew,
                              claims_mismatch,
                              insufficient_scope,
                              algorithm_rejected,
                              stale_jwks_cache,
                              token_revoked,
                              verifier_failure,
                              auth_rejected};

/// A failure that is not about the token. Even one that a second try did not repeat counts toward the threshold.
Match plain_failure(const Trials& trials) {
  const Trial& trial = trials.leading.first().failure ? trials.leading : trials.evidence.current;
  const Answer& answer = trial.first().refused() ? trial.last() : trial.first();
  if (!answer.failure || answer.refused() || trials.is_refusal(trial)) return std::nullopt;
  Diagnosis diagnosis{*answer.failure, trial};
  diagnosis.trial.answers = {answer};
  return diagnosis;
}

TargetState state_of(const Trials& trials, const Verdict& verdict) {
  const bool works = trials.any_accepted() || trials.leading.ever(&Answer::accepted) || trials.leading.inconsistent();
  const auto& diagnosis = verdict.own ? verdict.own : verdict.shared;
  if (!diagnosis) return works ? TargetState::up : TargetState::unknown;
  const Cause cause = diagnosis->cause;
  if (cause == Cause::probe_token_expired || info_of(cause).family == Family::monitor) return TargetState::unknown;
  return works && cause != Cause::assertion_failed ? TargetState::degraded : TargetState::down;
}

}  // namespace

bool explained_by_ledger(const Trial& trial) { return trial.key_gone() && trial.ever(&Answer::refused); }

Verdict diagnose(const Evidence& evidence) {
  const Trials trials(evidence);
  Verdict verdict;
  for (const auto rule : rules) {
    if (auto match = rule(trials)) {
      (info_of(match->cause).scope == Scope::target ? verdict.own : verdict.shared) = std::move(match);
      break;
    }
  }
  const bool server_error_explained =
      verdict.shared && verdict.shared->cause == Cause::jwks_unavailable && trials.leading.last().server_error();
  if (!verdict.own && !server_error_explained) verdict.own = plain_failure(trials);
  verdict.brief_refusal = briefly_refused(trials) != nullptr;
  verdict.state = state_of(trials, verdict);
  return verdict;
}

}  // namespace mcpcanary
