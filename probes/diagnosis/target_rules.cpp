#include "probes/diagnosis/target_rules.hpp"

#include <array>

#include "base/text.hpp"

namespace mcpcanary {
namespace {

using Match = std::optional<Ruling>;

/// The evidence, with its trials sorted into those that the target refuses and those that it accepts.
class Case {
 public:
  explicit Case(const Evidence& all) : evidence(all), leading(all.leading()) {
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
  bool says(Reason reason) const { return leading_refused() != nullptr && leading.complaint().reason == reason; }
  bool any_accepted() const { return !accepted_.empty(); }

  /// A 5xx or a failed call counts when the token is the only difference between it and a success.
  bool is_refusal(const Trial& trial) const {
    if (explained_by_ledger(trial)) return true;
    if (trial.answers.size() < 2 || !trial.always(&Answer::suspect) || trial.wavered()) return false;
    if (trial.always(&Answer::refused) || any_accepted()) return true;
    // With no success to compare, a token known to be dead is to blame if the server refuses a missing one properly.
    const auto sound = [&](const Trial* other) { return !known_dead(*other); };
    const auto trials = evidence.trials();
    return evidence.anonymous && evidence.anonymous->refused() && std::none_of(trials.begin(), trials.end(), sound);
  }

  bool counts_against_server(const Trial& trial) const {
    if (!trial.token) return evidence.credential.empty();
    if (trial.token->fading(evidence.now)) return false;
    if (&trial == &leading) return true;
    if (trial.standing == Standing::compromised) return false;
    if (trial.standing == Standing::removed_early || trial.standing == Standing::inconsistent) return true;
    if (trial.token->expiry_assumed && trial.complaint().reason == Reason::token_expired) return false;
    // A token that never worked here, and that the issuer has since bettered, strands nobody new.
    return trial.token_accepted_before || (trial.key_accepted_before && !trial.token->same_signer(*leading.token));
  }

 private:
  template <class Test>
  static const Trial* first_of(const std::vector<const Trial*>& trials, Test test) {
    const auto found = std::find_if(trials.begin(), trials.end(), [&](const Trial* trial) { return test(*trial); });
    return found == trials.end() ? nullptr : *found;
  }

  bool known_dead(const Trial& trial) const {
    return trial.token && (trial.standing == Standing::removed_early || trial.token->expired(evidence.now));
  }

  std::vector<const Trial*> accepted_;
  std::vector<const Trial*> refused_;
};

constexpr auto any_trial = [](const Trial& /*trial*/) { return true; };

auto key_is(Standing standing) {
  return [standing](const Trial& trial) { return trial.standing == standing; };
}

Match blame(Cause cause, const Trial* trial, std::vector<Cause> also_possible = {}) {
  if (trial == nullptr) return std::nullopt;
  // A 5xx that only says it cannot verify may be a deploy's brief failure.
  const bool passing = trial->complaint().status >= 500 && trial->complaint().reason == Reason::verifier_unavailable;
  return Ruling{cause, *trial, !passing, std::move(also_possible), trial->token ? trial->token->key : ""};
}

bool is_new_published_key(const Trial& trial) {
  return trial.standing == Standing::published && !trial.key_accepted_before;
}

// ---- Faults of the issuer or the credential

Match jwks_unavailable(const Case& at) {
  if (!at.evidence.jwks_failing) return std::nullopt;
  // A key known to be gone explains its own refusals, whatever has become of the JWKS since.
  if (at.refused(key_is(Standing::removed_early)) != nullptr) return std::nullopt;
  if (const auto* refused = at.refused(any_trial)) return blame(Cause::jwks_unavailable, refused);
  if (at.leading.token && at.leading.last().server_error()) return Ruling{Cause::jwks_unavailable, at.leading};
  return std::nullopt;
}

Match jwks_inconsistent(const Case& at) {
  return blame(Cause::jwks_inconsistent, at.refused(key_is(Standing::inconsistent)));
}

/// The issuer's rules tell key_id_reused from rotation_without_grace.
Match rotation_without_grace(const Case& at) {
  constexpr Cause cause = Cause::rotation_without_grace;
  if (const auto* stranded = at.refused(key_is(Standing::removed_early))) return blame(cause, stranded);
  // The key is back, but this server has not fetched it yet.
  const auto lingers = [&](const Trial& trial) {
    return trial.token && !trial.token->key.empty() && trial.token->key == at.evidence.standing_key;
  };
  if (const auto* stranded = at.refused(lingers)) return blame(cause, stranded);
  // The keys were swapped at a stroke, and this server still has only the old one.
  const auto* cached = at.accepted(key_is(Standing::removed_early));
  if (cached == nullptr || !is_new_published_key(at.leading)) return std::nullopt;
  auto match = blame(cause, at.leading_refused(), {Cause::stale_jwks_cache});
  if (match) match->key = cached->token->key;
  return match;
}

Match key_not_published(const Case& at) {
  return at.leading.standing == Standing::unpublished ? blame(Cause::key_not_published, at.leading_refused()) : Match();
}

Match token_endpoint_unavailable(const Case& at) {
  const bool explains = at.evidence.token_endpoint_failing && at.says(Reason::verifier_unavailable);
  return explains ? blame(Cause::token_endpoint_unavailable, &at.leading) : Match();
}

Match probe_token_expired(const Case& at) {
  const auto& token = at.leading.token;
  if (!at.evidence.static_token || !token || !at.is_refusal(at.leading)) return std::nullopt;
  const bool expired = token->expires_at ? token->expired(at.evidence.now) : at.says(Reason::token_expired);
  return expired ? blame(Cause::probe_token_expired, &at.leading) : Match();
}

// ---- Faults of the target

const Trial* stray_trial(const Case& at) {
  for (const Trial* trial : at.evidence.trials()) {
    if (trial->wavered() && !explained_by_ledger(*trial) && !(trial->token && trial->token->fading(at.evidence.now))) {
      return trial;
    }
  }
  return nullptr;
}

Match intermittent_rejection(const Case& at) {
  const Trial* stray = stray_trial(at);
  if (at.evidence.earlier_strays + (stray != nullptr ? 1 : 0) < strays_for_incident) return std::nullopt;
  // A server that refuses at random will sometimes refuse every try of one round.
  if (stray == nullptr && at.any_accepted()) stray = at.refused(any_trial);
  return blame(Cause::intermittent_rejection, stray);
}

Match clock_skew(const Case& at) {
  return blame(Cause::clock_skew, at.refused([&](const Trial& trial) {
    if (!trial.token || trial.active == false) return false;
    const Answer& answer = trial.complaint();
    if (answer.reason == Reason::token_expired || answer.reason == Reason::token_not_yet_valid) return true;
    constexpr Duration rounding = 2s;
    const auto& token = *trial.token;
    if (!answer.server_time || !token.expires_at) return false;
    const Time on_our_clock = *answer.server_time - token.issuer_clock_offset;
    return on_our_clock < token.issued_at - rounding || on_our_clock > *token.expires_at;
  }));
}

Match claims_mismatch(const Case& at) {
  return at.says(Reason::invalid_claims) ? blame(Cause::claims_mismatch, &at.leading) : Match();
}

Match insufficient_scope(const Case& at) {
  return at.says(Reason::insufficient_scope) ? blame(Cause::insufficient_scope, &at.leading) : Match();
}

Match algorithm_rejected(const Case& at) {
  return blame(Cause::algorithm_rejected, at.refused([&](const Trial& trial) {
    if (!trial.token) return false;
    const auto other_algorithm = [&](const Trial& other) {
      return other.standing == Standing::published && other.token->alg != trial.token->alg;
    };
    return trial.complaint().blames_algorithm || (trial.standing == Standing::published && trial.key_accepted_before &&
                                                  at.accepted(other_algorithm) != nullptr);
  }));
}

Match stale_jwks_cache(const Case& at) {
  if (!is_new_published_key(at.leading)) return std::nullopt;
  const auto* witness = at.accepted(key_is(Standing::published));
  // The witness that showed it may expire before the cache does.
  if (witness == nullptr && at.evidence.standing_cause != Cause::stale_jwks_cache) return std::nullopt;
  const bool algorithms_differ = witness != nullptr && witness->token->alg != at.leading.token->alg;
  return blame(Cause::stale_jwks_cache, at.leading_refused(),
               algorithms_differ ? std::vector{Cause::algorithm_rejected} : std::vector<Cause>());
}

Match token_revoked(const Case& at) {
  const Trial& held = at.evidence.current;
  if (!at.leading.always(&Answer::accepted)) return std::nullopt;
  if (at.evidence.fresh && held.token && held.token->same_signer(*at.leading.token)) {
    const bool turned_inactive =
        held.active == false && at.leading.active == true && !held.token->fading(at.evidence.now);
    if (turned_inactive || at.refused([&](const Trial& trial) { return &trial == &held; }) != nullptr) {
      return blame(Cause::token_revoked, &held);
    }
  }
  return blame(Cause::token_revoked, at.refused([](const Trial& trial) {
    return trial.active == false || trial.complaint().reason == Reason::token_revoked;
  }));
}

/// What else could explain a refusal that names no cause.
std::vector<Cause> rivals(const Case& at, const Trial& trial) {
  std::vector<Cause> causes;
  const auto reason = trial.complaint().reason.value_or(Reason::unspecified);
  const bool vague = reason == Reason::unspecified || reason == Reason::invalid_token;
  if (!trial.token) return causes;
  if (&trial == &at.leading && (reason == Reason::unspecified || (vague && !trial.problems.empty()))) {
    causes.push_back(Cause::claims_mismatch);
  }
  const bool never_replaced = !at.evidence.fresh && trial.token_accepted_before;
  if (reason == Reason::token_revoked || (vague && never_replaced)) causes.push_back(Cause::token_revoked);
  return causes;
}

Match verifier_failure(const Case& at) {
  const Trial& trial = at.leading;
  const bool verifies = trial.standing == Standing::published ? trial.active != false : trial.active == true;
  const bool should_work = verifies && trial.key_accepted_before && !at.says(Reason::token_revoked);
  if (!should_work && !at.says(Reason::verifier_unavailable)) return std::nullopt;
  return blame(Cause::verifier_failure, at.leading_refused(), rivals(at, trial));
}

Match auth_rejected(const Case& at) {
  const Trial* trial = at.refused(any_trial);
  if (trial == nullptr) return std::nullopt;
  auto others = rivals(at, *trial);
  if (trial->token && trial->token->is_jwt() && trial->standing == Standing::unknown && trial->token_accepted_before) {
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

bool is_shared(Cause cause) { return cause <= Cause::probe_token_expired || cause == Cause::token_revoked; }

/// A failure that is not about the token. Even one that a second try did not repeat counts toward the threshold.
Match plain_failure(const Case& at) {
  const Trial& trial = at.leading.first().failure ? at.leading : at.evidence.current;
  const Answer& answer = trial.first().refused() ? trial.last() : trial.first();
  if (!answer.failure || answer.refused() || at.is_refusal(trial)) return std::nullopt;
  Ruling ruling{*answer.failure, trial};
  ruling.trial.answers = {answer};
  return ruling;
}

TargetState state_of(const Case& at, const Verdict& verdict) {
  const bool works = at.any_accepted() || at.leading.ever(&Answer::accepted) || at.leading.wavered();
  const auto& ruling = verdict.own ? verdict.own : verdict.shared;
  if (!ruling) return works ? TargetState::up : TargetState::unknown;
  if (ruling->cause == Cause::probe_token_expired) return TargetState::unknown;
  return works && ruling->cause != Cause::assertion_failed ? TargetState::degraded : TargetState::down;
}

}  // namespace

bool explained_by_ledger(const Trial& trial) {
  const bool key_gone = trial.standing == Standing::removed_early || trial.standing == Standing::inconsistent;
  return key_gone && trial.ever(&Answer::refused);
}

Verdict diagnose(const Evidence& evidence) {
  const Case at(evidence);
  Verdict verdict;
  for (const auto rule : rules) {
    if (auto match = rule(at)) {
      (is_shared(match->cause) ? verdict.shared : verdict.own) = std::move(match);
      break;
    }
  }
  const bool server_error_explained =
      verdict.shared && verdict.shared->cause == Cause::jwks_unavailable && at.leading.last().server_error();
  if (!verdict.own && !server_error_explained) verdict.own = plain_failure(at);
  verdict.stray = stray_trial(at) != nullptr;
  verdict.state = state_of(at, verdict);
  return verdict;
}

}  // namespace mcpcanary
