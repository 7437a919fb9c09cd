#include "daemon/watch/experiment.hpp"

#include "daemon/tokens/command_mints.hpp"
#include "diagnosis/rules/target_rules.hpp"
#include "probes/oauth/claims.hpp"
#include "probes/refusal/answer.hpp"

namespace mcpcanary {

Task<> Experiment::run() {
  const std::int64_t nth = binding_.continuity->probes++;
  thorough_ = nth % 10 == 0 || nth < binding_.continuity->thorough_until;
  std::vector<oauth::TokenPointer> witnesses;
  if (binding_.supply) {
    evidence_.current = trial_of(binding_.supply->presentable(*binding_.slot));
    witnesses = binding_.supply->witnesses(*binding_.slot, binding_.target->url);
  }
  co_await present(evidence_.current);
  const Answer& first = evidence_.current.first();
  binding_.continuity->refused_without_token = !evidence_.current.token && first.counts_toward_a_ban();
  if (first.status == 0 || first.timed_out()) {
    const bool is_news = !evidence_.open_cause && !evidence_.recent.failed_throughout && !first.overload;
    const bool no_time = first.timed_out() && binding_.target->cadence.failure_threshold == 1;
    // A failure is total only if a new connection meets it too, which after a cold start it does not.
    const auto extra =
        is_news && !no_time && has_trait(first.failure, of_one_replica) ? scheduler_.admit_extra_try() : nullptr;
    if (!extra) co_return;
    co_await pause();
    co_return co_await present(evidence_.current);
  }
  for (const auto& witness : witnesses) co_await present_witness(witness);
  co_await introspect(evidence_.current);
  co_await investigate();
  co_await examine_healthy_target();
  // Only a new connection shows a renewed certificate.
  if (nth % 60 == 59 || (thorough_ && evidence_.due.certificate)) binding_.kept_connection.reset();
  binding_.refusals->remember(evidence_, moment_now());
}

Trial Experiment::trial_of(const oauth::TokenPointer& token) {
  if (!token) return {};
  tokens_[token->id] = token;
  return {.token = *token, .just_minted = wall_now() - token->issued_at < 2500ms, .problems = token->problems};
}

void Experiment::update_evidence() {
  for (Trial* trial : evidence_.trials()) {
    if (trial->token) *trial->token = *token_of(*trial);
  }
  evidence_.now = wall_now();
  evidence_.refused_often = binding_.refusals->overdrawn(interval(), steady_now());
  observer_.complete(evidence_);
}

Task<Answer> Experiment::ask(Secret token, mcp::Plan plan, bool new_connection, mcp::Report* kept) {
  auto report = co_await binding_.present(http_, std::move(token), plan, new_connection);
  Answer answer = read_answer(report);
  binding_.count_refusals(report, answer);
  if (report.lost_sessions > 0 || !report.other_lists.value_or("").empty() || !report.objections.empty() ||
      (report.failure && report.failure->needs_stream))
    binding_.continuity->thorough_until = binding_.continuity->probes + 20;
  if (kept != nullptr) *kept = std::move(report);
  co_return answer;
}

// Every token goes through every step, since a server may check it at any one of them.
Task<> Experiment::present(Trial& trial) {
  const bool leads = &trial == &leading();
  const bool reconnects = thorough_ && binding_.target->reconnect_sessions;
  const mcp::Plan plan{.assertions = leads,
                       .reconnects = leads && reconnects,
                       .lists_all = leads && thorough_,
                       .opens_stream = leads && thorough_,
                       .lists_offer = leads && binding_.target->contract};
  const bool first_of_round = &trial == &evidence_.current && trial.answers.empty();
  const Secret token = trial.token ? token_of(trial)->value : Secret();
  Answer answer = co_await ask(token, plan, !first_of_round, leads ? &report_ : nullptr);
  trial.answers.push_back(std::move(answer));
  if (leads) {
    const auto& certificate = report_.certificate;
    evidence_.server = {certificate ? std::optional(certificate->until) : std::nullopt, report_.peer.address,
                        report_.server};
  }
  update_evidence();
  trial.refused_last_time = binding_.refusals->is_repeat(trial);
}

Task<> Experiment::present_witness(oauth::TokenPointer witness) {
  Trial& trial = evidence_.witnesses.emplace_back(trial_of(witness));
  update_evidence();
  if (const Answer* earlier = binding_.refusals->standing_refusal(trial, evidence_, interval(), moment_now())) {
    trial.answers = {*earlier};
    trial.remembered = trial.refused_last_time = true;
    co_return;
  }
  // So near its expiry a refusal would show nothing, and would count towards a ban.
  if (trial.key_status == KeyStatus::published && !trial.key_in_question && room() < RefusalBudget::most &&
      witness->may_be_called_expired(evidence_.now)) {
    evidence_.witnesses.pop_back();
    co_return;
  }
  co_await present(trial);
  // One replica may have dropped a compromised key before the others.
  const bool newly_refused =
      trial.key_status == KeyStatus::compromised && trial.token_accepted_before && !trial.refused_last_time;
  while (newly_refused && trial.always(&Answer::refused) && room() > 1) co_await present(trial);
}

Task<> Experiment::ask_anonymously(Step until) {
  const mcp::Plan plan{until, false};
  if (until == Step::call) whole_anonymous_probe_ = std::make_unique<mcp::Report>();
  Answer answer = co_await ask(Secret(), plan, true, until == Step::call ? whole_anonymous_probe_.get() : nullptr);
  evidence_.anonymous = std::move(answer);
  update_evidence();
}

Task<> Experiment::introspect(Trial& trial) {
  if (!trial.token) co_return;
  const auto settings = binding_.supply->binding().settings;
  const Validation mode = settings->validation;
  const bool jwt_suffices =
      trial.key_status == KeyStatus::published && trial.token->problems.empty() && !trial.ever(&Answer::suspect);
  if (mode == Validation::jwt_only || (mode == Validation::jwt_or_introspection && jwt_suffices)) co_return;

  const oauth::TokenPointer token = token_of(trial);
  auto asking = binding_.supply->introspect(binding_.slot, token);
  // A probe that sends the request itself keeps its place, since that bounds the sockets.
  if (binding_.slot->introspecting.taken() > 0) asking = aside(std::move(asking));
  const auto reply = co_await std::move(asking);
  if (!reply) {
    trial.introspection_refused = reply.error().status == 401 || reply.error().status == 403;
    trial.problems.push_back("introspection failed: " + reply.error().detail);
    co_return;
  }
  trial.active = member(*reply, "active") == true;
  if (!*trial.active) co_return;
  token->was_active = true;
  const Time issuer_now = wall_now() + token->issuer_clock_offset;
  if (mode == Validation::jwt_or_introspection) trial.problems.clear();
  for (auto& problem : oauth::claim_problems(*reply, *settings, binding_.slot->resource, issuer_now)) {
    // RFC 7662 makes every claim of the reply optional.
    if (problem.kind == oauth::ClaimProblem::Kind::missing || has(trial.problems, problem.text)) continue;
    trial.problems.push_back(std::move(problem.text));
  }
}

std::vector<Trial*> Experiment::suspects() {
  auto trials = evidence_.trials();
  const bool has_control = evidence_.has_control();
  std::erase_if(trials, [&](const Trial* trial) {
    const bool leads = trial == &leading();
    const bool matters = evidence_.counts_against_server(*trial) || (leads && trial->token) ||
                         (leads && !trial->last().refused()) || trial->key_status == KeyStatus::compromised;
    // A tool is called again only if it worked with another token.
    const bool tool_is_broken = trial->last().tool_failed() && !has_control;
    const bool expected = evidence_.refusal_expected(*trial) && trial->last().refused();
    const bool by_chance = evidence_.recent.fails_at_random && !trial->last().refused();
    return !matters || expected || tool_is_broken || by_chance || trial->remembered || trial->excused ||
           !trial->always(&Answer::suspect) || trial->inconsistent() || explained_by_ledger(*trial);
  });
  return trials;
}

Task<> Experiment::investigate() {
  const Instant noticed = steady_now();
  const Trial& current = evidence_.current;
  if (evidence_.revokes_own_tokens && current.minted_over &&
      (current.first().refused() || current.first().may_ask_for_login()))
    co_return;
  const bool worth_it = co_await excuse_replaced_token();
  if (!worth_it) co_return;
  const bool ran_out = !current.excused && may_have_run_out(current);
  const bool bare_403 = current.first().refused() && current.first().status == 403 && !current.first().about_token;
  if (bare_403 && binding_.supply && !current.refused_last_time) co_await ask_anonymously(current.first().step);
  co_await test_whether_header_arrives();
  co_await repeat_failures();
  // It may have run out in the middle of the first try, which then got further than the second.
  if (ran_out && current.always(&Answer::refused) && current.inconsistent())
    evidence_.current.answers.erase(current.answers.begin());
  // For a fault that is already named, the scheduled polls are fresh enough.
  const auto is_news = [&](const Trial* trial) {
    return !evidence_.open_cause || (trial->last().refused() && !trial->refused_last_time);
  };
  if (binding_.supply && std::ranges::any_of(suspects(), is_news)) {
    co_await aside(binding_.supply->refresh_keys(noticed));
    update_evidence();
  }
  if (!ran_out) co_await confirm_without_control(evidence_.current, noticed);
  if (!binding_.supply) co_return;
  co_await try_fresh_token();
  if (ran_out && current.always(&Answer::refused) && evidence_.fresh && evidence_.fresh->always(&Answer::accepted)) {
    evidence_.current.excused = true;
    binding_.supply->note_run_out(binding_.slot, *current.token);
  }
  if (current.excused && evidence_.fresh) co_await confirm_without_control(*evidence_.fresh, noticed);
  for (Trial* trial : suspects()) {
    if (trial != &evidence_.current && trial != &leading()) co_await introspect(*trial);
  }
  co_await check_introspection();
  co_await compare_with_control();
}

/// Some servers call any token that they refuse missing. One request without a token shows that for the whole fault.
Task<> Experiment::test_whether_header_arrives() {
  const Answer& answer = evidence_.current.first();
  auto& arrives = binding_.continuity->header_arrives;
  if (!evidence_.current.token || answer.reason != Reason::missing_token || evidence_.has_control()) {
    arrives.reset();
    co_return;
  }
  if (!arrives && room() > 1) {
    co_await ask_anonymously(answer.step);
    arrives = evidence_.anonymous->refused() && evidence_.anonymous->detail != answer.detail;
  }
  evidence_.header_arrives = arrives.value_or(false);
}

/// Nothing tells the expiry of an opaque token without a stated lifetime from a revocation.
bool Experiment::may_have_run_out(const Trial& trial) const {
  return trial.token && trial.token->expiry_assumed && !trial.token->is_jwt() && trial.token_accepted_before &&
         trial.first().refused() && trial.first().reason != Reason::token_revoked && !trial.minted_over &&
         !trial.refused_last_time && evidence_.recent.brief_refusals == 0 && !evidence_.open_cause;
}

/// Some issuers revoke a client's token when they give it another. Gives false while a command's token must not be.
Task<bool> Experiment::excuse_replaced_token() {
  Trial& current = evidence_.current;
  const bool should_work = current.token_accepted_before || current.key_accepted_before;
  if (!should_work || !current.first().refused() || current.key_gone() || evidence_.open_cause) co_return true;
  const Duration timeout = binding_.target->cadence.timeout;
  const auto command_until = last_command_mint(binding_.supply->binding().database);
  const Time now = wall_now();
  if (command_until > std::max(current.token->obtained_at, evidence_.last_healthy.value_or(Time()) - timeout) &&
      command_until < now + 1h) {
    current.excused = true;
    co_return command_until <= now;
  }
  const auto renewal_over = co_await aside(binding_.slot->minting.acquire());
  const oauth::TokenPointer& latest = binding_.slot->held.current();
  // If another target's experiment has replaced it, it was refused there first.
  const Duration age = std::min(wall_now() - current.token->obtained_at - 1ms, timeout);
  current.excused = latest->id != current.token->id && latest->same_signer(*current.token) &&
                    binding_.slot->mint.replaced_at < steady_now() - age;
  co_return true;
}

/// The cheapest test comes first: a failure that a second try does not repeat needs no other.
Task<> Experiment::repeat_failures() {
  auto trials = suspects();
  std::erase_if(trials, [&](const Trial* trial) {
    // Without a control, the current token is tried again later in any case.
    const bool can_wait =
        waits_to_confirm(evidence_.current) && (trial != &evidence_.current || (room() < 3 && !trial->just_minted));
    return trial->last().refused() && (trial->refused_last_time || can_wait);
  });
  if (trials.empty()) co_return;
  co_await pause();
  for (Trial* trial : trials) co_await present(*trial);
  // Errors get nobody banned, and more tries keep a bad replica from passing for a bad token.
  for (int repeat = 0; repeat < 2 && !evidence_.open_cause && !evidence_.recent.failed_throughout; ++repeat) {
    for (Trial* trial : suspects()) {
      if (trial->last().server_error()) co_await present(*trial);
    }
  }
}

/// Whether a fresh token could fare better than the current one.
Task<bool> Experiment::token_may_matter() {
  const Trial& current = evidence_.current;
  if (current.active == false && token_of(current)->was_active) co_return true;
  if (current.always(&Answer::refused)) co_return !current.inconsistent();
  if (!current.always(&Answer::suspect) || current.last().tool_failed() || evidence_.recent.fails_at_random)
    co_return false;
  // A token that another mint may have revoked before its first use has had no chance to show how the target refuses.
  if (current.minted_over && current.always(&Answer::may_ask_for_login) && !evidence_.open_cause) co_return true;
  co_await ask_anonymously(current.first().step);
  // If it fails in the same way without a token, a mint would be wasted, unless that is how it refuses a dead one.
  co_return evidence_.anonymous->status / 100 != current.first().status / 100 ||
      (current.key_gone() && !current.first().server_error());
}

Task<> Experiment::try_fresh_token() {
  Trial& current = evidence_.current;
  if (!current.token) co_return;
  const bool matters = co_await token_may_matter();
  if (!matters) co_return;
  const oauth::TokenPointer token = token_of(current);
  const bool dead = current.always(&Answer::refused) || current.active == false ||
                    current.key_status == KeyStatus::removed_early ||
                    (current.minted_over && current.always(&Answer::may_ask_for_login));
  // A token that this target has never seen needs a control too, unless it was itself minted as one.
  const bool untried = current.key_accepted_before && !evidence_.open_cause && !current.just_minted &&
                       binding_.slot->mint.replaced_at < steady_now() - 2 * interval();
  const bool surprising = dead && evidence_.recent.brief_refusals == 0 && !current.refused_last_time &&
                          (current.token_accepted_before || current.minted_over || current.excused || untried);
  std::optional<Semaphore::Permit> alone;
  if (current.minted_over) alone.emplace(co_await aside(binding_.supply->mint_alone()));
  const auto fresh = co_await aside(binding_.supply->replacement_for(binding_.slot, token, surprising, interval()));
  if (!fresh) co_return;
  current.excused &= token->same_signer(*fresh);
  std::erase_if(evidence_.witnesses, [&](const Trial& witness) { return witness.token->same_signer(*fresh); });
  evidence_.fresh = trial_of(fresh);
  co_await present(*evidence_.fresh);
  const Answer& answer = evidence_.fresh->last();
  if (answer.suspect() && !explained_by_ledger(*evidence_.fresh)) co_await present(*evidence_.fresh);
  co_await introspect(*evidence_.fresh);
  // A refusal of last time needs no repeat, unless it would now pass for a revocation: a repair may have come between.
  if (current.refused_last_time && evidence_.fresh->always(&Answer::accepted) && token->same_signer(*fresh) &&
      evidence_.counts_against_server(current)) {
    co_await present(current);
  }
}

/// A server that asks the issuer about each token fails when that endpoint does.
Task<> Experiment::check_introspection() {
  const Trial& trial = leading();
  const Answer& answer = trial.last();
  const bool fails_only_with_token =
      answer.refused() || (answer.server_error() && evidence_.anonymous && evidence_.anonymous->refused());
  if (!trial.token || !fails_only_with_token || !answer.vague() || answer.blames.missing_key ||
      answer.blames.signature || answer.reason == Reason::missing_token || evidence_.has_control() ||
      trial.key_gone() || trial.active) {
    co_return;
  }
  auto failure =
      co_await aside(binding_.supply->introspection_failure(token_of(trial), std::min<Duration>(interval() / 2, 3s)));
  evidence_.introspection_failure = std::move(failure);
}

/// With no token that works, only time tells a refusal from a server that is restarting.
bool Experiment::waits_to_confirm(const Trial& trial) const {
  const bool may_be_too_new = trial.just_minted && trial.key_accepted_before;
  return (!evidence_.has_control() || may_be_too_new) && trial.always(&Answer::refused) && !trial.refused_last_time &&
         !explained_by_ledger(trial) && binding_.target->cadence.failure_threshold > 1;
}

Task<> Experiment::confirm_without_control(Trial& trial, Instant noticed) {
  if (!waits_to_confirm(trial) || !has(suspects(), &trial)) co_return;
  const auto rest = noticed + std::min<Duration>(4s, 8 * interval()) - steady_now();
  if (rest > 0s) co_await sleep_for(std::chrono::ceil<Duration>(rest));
  co_await present(trial);
}

/// A success between two failures shows that the token, and not the moment, makes the difference.
Task<> Experiment::compare_with_control() {
  const auto in_doubt = [&] {
    auto trials = suspects();
    std::erase_if(trials, [](const Trial* trial) { return trial->refused_last_time && trial->last().refused(); });
    return trials;
  };
  const auto trials = evidence_.trials();
  const auto control = std::ranges::find_if(trials, [](const Trial* trial) { return trial->last().accepted(); });
  if (in_doubt().empty() || control == trials.end()) co_return;
  if (!evidence_.fresh || *control != &*evidence_.fresh) co_await present(**control);
  // More than once, or a balancer that alternates between two replicas would look like a refusal of this one token.
  for (int repeat = 0; repeat < 2; ++repeat) {
    for (Trial* suspect : in_doubt()) {
      if (repeat == 0 || room() > 0 || !suspect->last().refused()) co_await present(*suspect);
    }
  }
}

Task<> Experiment::examine_healthy_target() {
  constexpr std::size_t most_tries = 4;
  Trial& trial = leading();
  if (!trial.always(&Answer::accepted)) co_return;
  // One lost session may be a restart. A second, moments later, is not.
  while (trial.lost_sessions() == 1 && trial.answers.size() < most_tries && trial.last().accepted())
    co_await present(trial);
  if (evidence_.anonymous_check_due && trial.token && !evidence_.anonymous && room() == RefusalBudget::most) {
    co_await ask_anonymously(Step::call);
  }
}

}  // namespace mcpcanary
