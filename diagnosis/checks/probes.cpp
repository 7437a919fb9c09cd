#include "diagnosis/checks/turn.hpp"
#include "diagnosis/rules/differences.hpp"
#include "diagnosis/rules/trials.hpp"

namespace mcpcanary::correlation {
namespace {

constexpr const char* refused_tokens_expired = "The tokens that it refused have all expired";

std::uint64_t way_of(const Diagnosis& diagnosis) {
  const Answer& answer = diagnosis.trial.main_answer();
  return stable_hash(name_of(diagnosis.cause)) + (answer.failure == Cause::http_error ? answer.status / 100 : 0);
}

/// The most that can have passed between a key's publication and its first token, if that is too little.
std::optional<Duration> short_lead(const KeyHistory& keys, const Trial& trial) {
  const KeyRecord* record = trial.token ? keys.ledger.find(trial.token->key) : nullptr;
  if (record == nullptr || !record->absent_at || !record->first_signing) return std::nullopt;
  const auto lead = std::max(std::chrono::ceil<std::chrono::seconds>(*record->first_signing - *record->absent_at), 1s);
  return lead < keys.status.min_prepublish ? std::optional<Duration>(lead) : std::nullopt;
}

bool is_too_large(const Diagnosis& diagnosis, const Evidence& evidence) {
  const auto& token = diagnosis.trial.token;
  return token && evidence.last_working && has_grown(*evidence.last_working, token->size) &&
         diagnosis.trial.main_answer().status / 100 == 4 &&
         (diagnosis.cause == Cause::http_error || has_trait(diagnosis.cause, unexplained));
}

/// Clients get a new token only after a 401, so users keep one that is too large until it expires.
bool users_keep_large_tokens(const TargetRecord& target, const Diagnosis& diagnosis, const Evidence& evidence) {
  // A token that comes from a file, or has grown with the monitor's scopes, shows nothing about those of users.
  return is_too_large(diagnosis, evidence) && diagnosis.trial.main_answer().status != 401 &&
         target.credential != nullptr && target.credential->kind.minted &&
         diagnosis.trial.token->claims == evidence.last_working->claims;
}

/// Gives false unless the issuer has done something that makes servers refuse its tokens.
bool blame_issuer(const IssuerRecord& issuer, const Diagnosis& diagnosis, const Evidence& evidence, Finding& finding) {
  const auto blame = [&](const char* doing, const std::string& what, const std::string& remedy) {
    finding.subject = issuer.check(Topic::group, doing);
    finding.summary = what + " " + finding.summary;
    finding.remedy = remedy;
    finding.wording_key = "group";
    finding.issuers_doing = true;
    finding.deadline.reset();
    return true;
  };
  if (evidence.introspection_failure && has_trait(diagnosis.cause, may_be_shared)) {
    return blame("introspection",
                 "The introspection endpoint of " + issuer.name + " fails, so servers that ask it cannot check tokens.",
                 "Restore the issuer's introspection endpoint, or check its provider's status page.");
  }
  if (diagnosis.trial.key_certificate_ran_out && has_trait(diagnosis.cause, unexplained)) {
    return blame("certificate", "The certificate of a signing key of " + issuer.name + " has run out.",
                 "Publish the key with a renewed certificate, and then flush the servers' JWKS caches.");
  }
  if (is_too_large(diagnosis, evidence))
    return blame("size", "The issuer " + issuer.name + " has made its tokens larger.", finding.remedy);
  if (diagnosis.trial.claims_changed && has_trait(diagnosis.cause, of_claims)) {
    return blame("claims", "The issuer " + issuer.name + " has changed the claims of its tokens.",
                 "Undo the change at the issuer, or make the servers accept the new claims beside the old.");
  }
  const auto lead = short_lead(*issuer.keys, diagnosis.trial);
  if (diagnosis.cause != Cause::stale_jwks_cache || !lead) return false;
  return blame(
      "prepublication",
      fmt::format("The issuer {} signed with a new key within {} of publishing it, before servers had fetched it.",
                  issuer.name, in_words(*lead)),
      "Flush the servers' JWKS caches, or sign with the previous key until they have expired. Next time, "
      "wait for `mcpcanary keys can-sign`.");
}

/// What the issuer did to its tokens can be seen only as it happens, and not after a reload or a restart.
void keep_blaming_issuer(const Finding& known, const std::string& issuer, Finding& finding) {
  if (known.subject.scope != Scope::issuer || known.subject.owner != issuer || has_trait(known.cause, needs_issuer) ||
      !concerns_tokens(known.cause) || (finding.cause != known.cause && !has_trait(finding.cause, unexplained)))
    return;
  finding.labels = std::exchange(finding, known).labels;
}

void add_dependencies(const TargetRecord& target, const Diagnosis& diagnosis, const Evidence& evidence, Fault& fault) {
  const Answer& answer = diagnosis.trial.main_answer();
  fault.depends_on = dependencies_of(target.policy->url, target.peer, answer.unreachable);
  fault.likeness = answer.unreachable ? likeness_of_no_reply() : way_of(diagnosis);
  if (target.issuer == nullptr) return;
  const bool fails_only_with_token = answer.server_error() && evidence.anonymous && evidence.anonymous->refused();
  const bool lacks_issuer =
      evidence.introspection_failure || (answer.vague() && has_trait(diagnosis.cause, needs_issuer));
  if (lacks_issuer || fails_only_with_token) fault.follows_from.push_back(target.issuer->check(Topic::availability));
  if (lacks_issuer) fault.likeness = brief_refusal_way();
  if (lacks_issuer || has_trait(diagnosis.cause, mended_by_new_token))
    fault.depends_on.push_back({Dependency::issuer, target.issuer->name});
  if (is_intermittent(diagnosis.cause) && has(diagnosis.also_possible, Cause::rotation_without_grace))
    fault.follows_from.push_back(target.issuer->check(Topic::key, diagnosis.key));
}

Fault describe(const Turn& turn, const TargetRecord& target, const Diagnosis& diagnosis, Evidence& evidence,
               const Persistence& tries) {
  const Fault* known = turn.faults.find(target.check());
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
  if (users_keep_large_tokens(target, diagnosis, evidence)) fault.refused_size = refused->size;
  const bool shares_issuer = target.issuer != nullptr && target.issuer->targets.size() > 1;
  if (!(shares_issuer && blame_issuer(*target.issuer, diagnosis, evidence, fault.finding)) && known != nullptr)
    keep_blaming_issuer(known->finding, evidence.issuer, fault.finding);
  add_dependencies(target, diagnosis, evidence, fault);
  follow_contract(target, target.failed_item, fault);
  // A server that has yet to fetch the key which replaced a stranded one goes on refusing after its witness expires.
  if (rules::is_new_published_key(leading) && leading.always(&Answer::refused) && leading.main_answer().vague()) {
    for (const Subject& check : turn.faults.checks_of(Scope::issuer, evidence.issuer)) {
      if (check.topic == Topic::key) fault.follows_from.push_back(check);
    }
  }
  fault.last_healthy = evidence.last_healthy;
  return fault;
}

void note_failed_probe(Turn& turn, TargetRecord& target, const Diagnosis& shown, Evidence& evidence, Instant began) {
  const Subject check = target.check();
  const Answer& answer = shown.trial.main_answer();
  const bool brief = is_intermittent(shown.cause);
  // A server that refuses at random will sometimes refuse one token at every try, and accept another.
  const bool controlled = shown.confirmed && evidence.has_control() && !brief && evidence.recent.brief_refusals == 0;
  if ((controlled || shown.only_new_tokens) && turn.faults.tries(check).extent() != Extent::partial)
    return turn.faults.prove(check, describe(turn, target, shown, evidence, {}), turn.now, way_of(shown));
  const Trial& trial = brief || answer.refused() ? shown.trial : evidence.leading();
  const bool whole = answer.lost_sessions > 0 ||
                     std::ranges::all_of(trial.answers, [](const Answer& one) { return bool(one.failure); });
  const int step = answer.at_first_request ? 0 : 1 + static_cast<int>(answer.step);
  turn.faults.fail(check, {way_of(shown), step, whole, !answer.rate_limited()}, target.policy->cadence,
                   {turn.now, began},
                   [&](const Persistence& tries) { return describe(turn, target, shown, evidence, tries); });
  ask_neighbours(turn, check);
}

/// Whether a server that refused a token for its size has since been shown only a smaller one, which it accepts.
bool works_only_with_smaller_token(const Fault& fault, const Evidence& evidence) {
  const auto accepts_large = [&](const Trial* trial) {
    return trial->token && trial->token->size > fault.refused_size * 4 / 5 && trial->ever(&Answer::accepted);
  };
  return fault.refused_size > 0 && evidence.leading().token && evidence.leading().always(&Answer::accepted) &&
         std::ranges::none_of(evidence.trials(), accepts_large);
}

void wait_for_large_tokens(Turn& turn, const Subject& check, const TokenFacts& smaller) {
  const Fault& known = *turn.faults.find(check);
  const Time deadline = known.finding.deadline.value_or(smaller.obtained_at + smaller.lifetime());
  if (!known.finding.deadline) {
    Fault fault = known;
    fault.finding.deadline = deadline;
    fault.finding.note_repair(
        "New tokens are smaller again, but users who hold a large one fail until it expires. They can sign in again, "
        "or you can raise the limit on the size of a header.");
    fault.hurts = Hurts::older_key;
    turn.faults.adopt(check, std::move(fault), Persistence(turn.faults.tries(check)));
  }
  if (turn.now >= deadline) return turn.faults.disprove(check, refused_tokens_expired);
  turn.faults.interrupt(check);
}

/// A good probe disproves a fault only if it has tested what failed.
void note_good_probe(Turn& turn, const TargetRecord& target, const Verdict& verdict, const Evidence& evidence,
                     Instant began) {
  const Subject check = target.check();
  if (turn.faults.find(check) == nullptr) return turn.faults.pass(check, target.policy->cadence, began);
  if (works_only_with_smaller_token(*turn.faults.find(check), evidence))
    return wait_for_large_tokens(turn, check, *evidence.leading().token);
  const Finding& known = turn.faults.find(check)->finding;
  bool tested = false;
  // Without a usable token, a refusal shows that the server is alive and nothing more.
  bool doubt = !evidence.leading().always(&Answer::accepted) && (verdict.shared || concerns_tokens(known.cause));
  for (const Trial* trial : evidence.trials()) {
    if (!trial->token || trial->token->shown_kid() != known.kid) continue;
    tested |= trial->ever(&Answer::accepted);
    // An issuer may sign with two keys in turn, and a token of the other one shows nothing.
    doubt |= !trial->token->may_be_called_expired(evidence.now) && trial->key_status == KeyStatus::published &&
             !trial->token->same_signer(evidence.leading().token) && trial->always(&Answer::refused);
  }
  if (known.only_new_tokens && verdict.refused_new_token == false) return turn.faults.disprove(check);
  const bool untested = known.deadline && !tested;
  if (!known.only_new_tokens && untested && turn.now >= *known.deadline)
    return turn.faults.disprove(check, refused_tokens_expired);
  if (known.only_new_tokens || untested || doubt) return turn.faults.interrupt(check);
  turn.faults.pass(check, target.policy->cadence, began);
}

/// A server that slows or bans the monitor may be serving everyone else, so only a long blindness pages.
void note_throttling(Turn& turn, const TargetRecord& target, const Diagnosis& diagnosis, const Evidence& evidence) {
  constexpr int blind_rounds = 15;
  const Subject check = target.check(Topic::throttling);
  const Subject outage = target.issuers_check(Topic::availability);
  const Persistence& tries = turn.faults.tries(check);
  Fault fault = fault_for(target, describe_failure(diagnosis, evidence));
  fault.finding.subject = check;
  fault.hurts = Hurts::monitor;
  fault.depends_on = dependencies_of(target.policy->url, target.peer, false);
  fault.likeness = stable_hash("throttled");
  if (!diagnosis.trial.first().throttled) {
    fault.finding.summary +=
        " It had just refused the monitor several times, so this is likely a ban of the monitor alone.";
    if (fault_of(turn.faults, target) != nullptr || turn.faults.tries(outage).hurts())
      fault.follows_from = {target.check(), target.check(Topic::tokens), outage};
  }
  if (tries.count(1, blind_rounds) < blind_rounds ||
      turn.now - tries.standing().since < blind_rounds * target.interval())
    fault.finding.severity = Severity::warning;
  note_failure(turn, target, check, std::move(fault));
}

/// A ban does not take back the refusals that earned it, so until it is lifted they count as going on.
void note_turned_away(Turn& turn, const TargetRecord& target, bool banned, Instant began) {
  const CheckRecord* record = turn.faults.record(target.check());
  const bool was_refusing = record != nullptr && record->fault && concerns_tokens(record->fault->finding.cause);
  turn.faults.interrupt(target.sign_in_check(SignInOutcome::broken));
  if (!banned || !was_refusing || !record->tries.in_a_run() || fault_behind_refusals(turn.faults, target, true))
    return turn.faults.interrupt(target.check());
  turn.faults.fail(target.check(), record->tries.last_failure(), target.policy->cadence, {turn.now, began},
                   [&](auto&) { return *record->fault; });
}

}  // namespace

bool wants_new_token(const Faults& faults, const TargetRecord& target) {
  const Fault* fault = faults.find(target.check());
  return target.refused_new_token || (fault != nullptr && fault->finding.only_new_tokens);
}

void check_probe(Turn& turn, TargetRecord& target, Verdict& verdict, Evidence& evidence, Instant began) {
  // The count of refusals starts again at a restart, but a fault that causes them is stored.
  const bool causes_refusals = (evidence.open_cause && concerns_tokens(*evidence.open_cause)) ||
                               turn.faults.tries(target.issuers_check(Topic::availability)).hurts();
  const bool banned = verdict.own && verdict.own->cause == Cause::request_blocked &&
                      (evidence.refused_often || (causes_refusals && evidence.open_cause != verdict.own->cause));
  if (banned || evidence.current.ever(&Answer::rate_limited))
    target.follow_ups_from = turn.steady + 10 * target.interval();
  if (banned || (verdict.own && verdict.own->trial.first().throttled)) {
    verdict.state = TargetState::unknown;
    note_turned_away(turn, target, banned, began);
    return note_throttling(turn, target, *verdict.own, evidence);
  }
  note_success(turn, target, target.check(Topic::throttling));
  if (verdict.own) return note_failed_probe(turn, target, *verdict.own, evidence, began);
  if (verdict.brief_refusal && !verdict.shared)
    return note_failed_probe(turn, target, brief_refusal_in(evidence), evidence, began);
  note_good_probe(turn, target, verdict, evidence, began);
}

}  // namespace mcpcanary::correlation
