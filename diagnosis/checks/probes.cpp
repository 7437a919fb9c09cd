#include <fmt/format.h>

#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// What an issuer has done that makes servers refuse its tokens.
struct IssuersDoing {
  const char* name;
  std::string what;
  const char* remedy;
};

std::uint64_t way_of(const Diagnosis& diagnosis) {
  const Answer& answer = diagnosis.trial.main_answer();
  return stable_hash(name_of(diagnosis.cause)) + (answer.failure == Cause::http_error ? answer.status / 100 : 0);
}

/// The most that can have passed between a key's publication and its first token, if that is too little.
std::optional<Duration> short_lead(const KeyHistory& keys, const Trial& trial) {
  const KeyRecord* record = trial.token ? keys.ledger.find(trial.token->key) : nullptr;
  if (record == nullptr || !record->absent_at || !record->first_signing) return std::nullopt;
  const Duration lead =
      std::chrono::ceil<std::chrono::seconds>(std::max<Duration>(*record->first_signing - *record->absent_at, 1s));
  return lead < keys.status.min_prepublish ? std::optional(lead) : std::nullopt;
}

std::optional<IssuersDoing> issuers_doing(const State& state, const Diagnosis& diagnosis, const Evidence& evidence) {
  const IssuerRecord* issuer = find_in(state.issuers, evidence.issuer);
  if (issuer == nullptr || issuer->targets.size() < 2) return std::nullopt;
  if (evidence.introspection_failure && has_trait(diagnosis.cause, may_be_shared)) {
    return IssuersDoing{
        "introspection",
        fmt::format("The introspection endpoint of {} fails, so servers that ask it cannot check tokens.",
                    evidence.issuer),
        "Restore the issuer's introspection endpoint, or check its provider's status page."};
  }
  if (diagnosis.trial.claims_changed && has_trait(diagnosis.cause, of_claims)) {
    return IssuersDoing{"claims", fmt::format("The issuer {} has changed the claims of its tokens.", evidence.issuer),
                        "Undo the change at the issuer, or make the servers accept the new claims beside the old."};
  }
  const auto lead = short_lead(state.keys.at(evidence.issuer), diagnosis.trial);
  if (diagnosis.cause != Cause::stale_jwks_cache || !lead) return std::nullopt;
  return IssuersDoing{
      "prepublication",
      fmt::format("The issuer {} signed with a new key within {} of publishing it, before servers had fetched it.",
                  evidence.issuer, in_words(*lead)),
      "Flush the servers' JWKS caches, or sign with the previous key until they have expired. Next time, "
      "wait for `mcpcanary keys can-sign`."};
}

void blame_issuer(const State& state, const Fault* known, const Diagnosis& diagnosis, const Evidence& evidence,
                  Finding& finding) {
  if (const auto doing = issuers_doing(state, diagnosis, evidence)) {
    finding.subject = {Scope::issuer, evidence.issuer, Topic::group, doing->name};
    finding.summary = doing->what + " " + finding.summary;
    finding.remedy = doing->remedy;
    finding.wording_key = "group";
    finding.deadline.reset();
    return;
  }
  // What the issuer did to its tokens can be seen only as it happens, and not after a reload or a restart.
  const bool blamed = known != nullptr && known->finding.subject.scope == Scope::issuer &&
                      !has_trait(known->finding.cause, needs_issuer);
  if (blamed && known->finding.subject.owner == evidence.issuer && concerns_tokens(known->finding.cause) &&
      (finding.cause == known->finding.cause || has_trait(finding.cause, unexplained))) {
    auto labels = std::move(finding.labels);
    finding = known->finding;
    finding.labels = std::move(labels);
  }
}

void add_dependencies(const TargetRecord& target, const Diagnosis& diagnosis, const Evidence& evidence, Fault& fault) {
  const Answer& answer = diagnosis.trial.main_answer();
  const bool refuses = concerns_tokens(diagnosis.cause);
  fault.depends_on = dependencies_of(target.policy->url, target.peer, answer.unreachable);
  fault.likeness = answer.unreachable ? likeness_of_no_reply() : way_of(diagnosis);
  if (target.issuer.empty()) return;
  const bool fails_only_with_token = answer.server_error() && evidence.anonymous && evidence.anonymous->refused();
  const bool lacks_issuer =
      evidence.introspection_failure || (answer.vague() && has_trait(diagnosis.cause, needs_issuer));
  if (lacks_issuer || fails_only_with_token) fault.follows_from.push_back(availability_of(target.issuer));
  if (lacks_issuer) {
    fault.depends_on.push_back({Dependency::issuer, target.issuer});
    fault.likeness = brief_refusal_way();
  } else if (has_trait(diagnosis.cause, mended_by_new_token)) {
    fault.depends_on.push_back({Dependency::issuer, target.issuer});
  }
  if (const auto& token = diagnosis.trial.token; refuses && token &&
                                                 has(diagnosis.also_possible, Cause::rotation_without_grace) &&
                                                 is_intermittent(diagnosis.cause))
    fault.follows_from.push_back({Scope::issuer, target.issuer, Topic::key, token->key});
}

Fault describe(const Turn& turn, const TargetRecord& target, const Diagnosis& diagnosis, Evidence& evidence,
               const Persistence& tries) {
  const Fault* known = turn.state.faults.find(target_subject(evidence.target));
  evidence.recent.share = tries.standing().share;
  const bool without_share = is_intermittent(diagnosis.cause) && !tries.mixed();
  Fault fault = fault_for(target, describe_failure(tries.mixed() ? as_partial(diagnosis) : diagnosis, evidence));
  if (without_share) fault.finding.summary = describe_brief_refusal(diagnosis, evidence).summary;
  add_share(fault.finding, tries);
  const auto& refused = diagnosis.trial.token;
  const Trial& leading = evidence.leading();
  if (refused && leading.token && !refused->same_signer(leading.token) && leading.ever(&Answer::accepted)) {
    fault.hurts = Hurts::older_key;
    // Users may hold tokens of the witness's key that outlast the witness.
    const bool same = known != nullptr && known->finding.deadline && known->finding.kid == fault.finding.kid;
    if (!is_intermittent(fault.finding.cause))
      fault.finding.deadline = same ? known->finding.deadline : leading.token->obtained_at + refused->lifetime();
  } else if (concerns_tokens(diagnosis.cause) && (evidence.has_control() || diagnosis.only_new_tokens)) {
    fault.hurts = Hurts::new_tokens;
  }
  blame_issuer(turn.state, known, diagnosis, evidence, fault.finding);
  add_dependencies(target, diagnosis, evidence, fault);
  fault.last_healthy = evidence.last_healthy;
  return fault;
}

void note_failed_probe(Turn& turn, TargetRecord& target, const Diagnosis& diagnosis, Evidence& evidence,
                       Instant began) {
  Faults& faults = turn.state.faults;
  const Subject check = target_subject(evidence.target);
  const Answer& answer = diagnosis.trial.main_answer();
  const bool brief = is_intermittent(diagnosis.cause);
  // A server that refuses at random will sometimes refuse one token at every try, and accept another.
  const bool controlled =
      diagnosis.confirmed && evidence.has_control() && !brief && evidence.recent.brief_refusals == 0;
  if ((controlled || diagnosis.only_new_tokens) && faults.tries(check).extent() != Extent::partial)
    return faults.prove(check, describe(turn, target, diagnosis, evidence, {}), turn.now.wall, way_of(diagnosis));
  const Trial& trial = brief || answer.refused() ? diagnosis.trial : evidence.leading();
  const bool whole =
      std::ranges::all_of(trial.answers, [&](const Answer& one) { return one.failure || answer.lost_sessions > 0; });
  const FailedTry failure{way_of(diagnosis), answer.at_first_request ? 0 : 1 + static_cast<int>(answer.step), whole,
                          !answer.rate_limited()};
  faults.fail(check, failure, target.policy->cadence, {turn.now.wall, began},
              [&](const Persistence& tries) { return describe(turn, target, diagnosis, evidence, tries); });
  ask_neighbours(turn, check);
}

/// A good probe disproves a fault only if it has tested what failed.
void note_good_probe(Turn& turn, const TargetRecord& target, const Verdict& verdict, const Evidence& evidence,
                     Instant began) {
  Faults& faults = turn.state.faults;
  const Subject check = target_subject(evidence.target);
  const Fault* known = faults.find(check);
  if (known != nullptr && known->finding.only_new_tokens)
    return verdict.refused_new_token == false ? faults.disprove(check, "Recovered") : faults.interrupt(check);
  const auto tests_it = [&](const Trial* trial) {
    return trial->token && printable(trial->token->kid, 100) == known->finding.kid && trial->ever(&Answer::accepted);
  };
  if (known != nullptr && known->finding.deadline && std::ranges::none_of(evidence.trials(), tests_it)) {
    return turn.now.wall >= *known->finding.deadline
               ? faults.disprove(check, "The tokens that it refused have all expired")
               : faults.interrupt(check);
  }
  // An issuer may sign with two keys in turn, and a token of the other one shows nothing.
  const auto still_refused = [&](const Trial* trial) {
    return trial->token && !trial->token->may_be_called_expired(evidence.now) &&
           trial->key_status == KeyStatus::published && printable(trial->token->kid, 100) == known->finding.kid &&
           !trial->token->same_signer(evidence.leading().token) && trial->always(&Answer::refused);
  };
  if (known != nullptr && std::ranges::any_of(evidence.trials(), still_refused)) return faults.interrupt(check);
  // Without a usable token, a refusal shows that the server is alive and nothing more.
  const bool works = evidence.leading().always(&Answer::accepted);
  if (!works && known != nullptr && (verdict.shared || concerns_tokens(known->finding.cause)))
    return faults.interrupt(check);
  faults.pass(check, target.policy->cadence, began);
}

/// A server that slows or bans the monitor may be serving everyone else, so only a long blindness pages.
void check_throttling(Turn& turn, const TargetRecord& target, const Verdict& verdict, const Evidence& evidence,
                      bool throttled) {
  constexpr int rounds_of_blindness = 15;
  const Subject check = target_subject(evidence.target, Topic::throttling);
  if (!throttled) return note_success(turn, target, check);
  const Persistence& tries = turn.state.faults.tries(check);
  Fault fault = fault_for(target, describe_failure(*verdict.own, evidence));
  fault.finding.subject = check;
  fault.hurts = Hurts::monitor;
  const bool banned = !verdict.own->trial.first().throttled;
  if (banned)
    fault.finding.summary +=
        " It had just refused the monitor several times, so this is likely a ban of the monitor alone.";
  fault.depends_on = dependencies_of(target.policy->url, target.peer, false);
  fault.likeness = stable_hash("throttled");
  if (banned &&
      (fault_of(turn.state, check.owner) != nullptr || turn.state.faults.tries(availability_of(target.issuer)).hurts()))
    fault.follows_from = {target_subject(check.owner), target_subject(check.owner, Topic::tokens),
                          availability_of(target.issuer)};
  if (tries.count(1, rounds_of_blindness) < rounds_of_blindness ||
      turn.now.wall - tries.standing().since < rounds_of_blindness * target.policy->cadence.interval)
    fault.finding.severity = Severity::warning;
  note_failure(turn, target, check, {1}, std::move(fault));
}

}  // namespace

std::uint64_t brief_refusal_way() { return stable_hash(name_of(Cause::intermittent_rejection)); }

bool wants_new_token(const State& state, const TargetRecord& target) {
  const Fault* fault = state.faults.find(target_subject(target.policy->name));
  return target.refused_new_token || (fault != nullptr && fault->finding.only_new_tokens);
}

void check_probe(Turn& turn, TargetRecord& target, Verdict& verdict, Evidence& evidence, Instant began) {
  const bool banned = verdict.own && verdict.own->cause == Cause::request_blocked && evidence.refused_often;
  const bool throttled = banned || (verdict.own && verdict.own->trial.first().throttled);
  if (throttled) verdict.state = TargetState::unknown;
  if (banned || evidence.current.ever(&Answer::rate_limited))
    target.follow_ups_from = turn.now.steady + 10 * target.policy->cadence.interval;
  check_throttling(turn, target, verdict, evidence, throttled);
  if (throttled) return turn.state.faults.interrupt(target_subject(evidence.target));
  if (verdict.own) return note_failed_probe(turn, target, *verdict.own, evidence, began);
  if (verdict.brief_refusal && !verdict.shared)
    return note_failed_probe(turn, target, brief_refusal_in(evidence), evidence, began);
  note_good_probe(turn, target, verdict, evidence, began);
}

}  // namespace mcpcanary::correlation
