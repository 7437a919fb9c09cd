#include "daemon/watch/experiment.hpp"

#include "base/text.hpp"
#include "diagnosis/rules/target_rules.hpp"
#include "probes/oauth/claims.hpp"
#include "probes/refusal/answer.hpp"

namespace mcpcanary {

Experiment::Experiment(http::Client& http, const ProbeBinding& binding, const ProbeObserver& observer)
    : http_(http), binding_(binding), observer_(observer), evidence_{.target = binding.target->name} {}

Task<> Experiment::run() {
  std::vector<oauth::TokenPointer> witnesses;
  if (binding_.supply) {
    evidence_.current = trial_of(binding_.supply->presentable(*binding_.slot));
    witnesses = binding_.supply->witnesses(*binding_.slot, binding_.target->url);
  }
  co_await present(evidence_.current);
  const Answer& first = evidence_.current.first();
  if (first.status == 0 || first.failure == Cause::timeout) co_return;
  for (const auto& witness : witnesses) {
    evidence_.witnesses.push_back(trial_of(witness));
    co_await present(evidence_.witnesses.back());
  }
  co_await introspect(evidence_.current);
  co_await investigate();
}

Trial Experiment::trial_of(const oauth::TokenPointer& token) {
  if (!token) return {};
  tokens_.push_back(token);
  return {.token = *token, .problems = token->problems};
}

oauth::TokenPointer Experiment::token_of(const Trial& trial) const {
  const auto found = std::find_if(tokens_.rbegin(), tokens_.rend(), [&](const oauth::TokenPointer& token) {
    return trial.token && token->id == trial.token->id;
  });
  return found == tokens_.rend() ? nullptr : *found;
}

void Experiment::update_evidence() {
  for (Trial* trial : evidence_.trials()) {
    if (trial->token) *trial->token = *token_of(*trial);
  }
  evidence_.now = wall_now();
  observer_.complete(evidence_);
}

Task<> Experiment::present(Trial& trial) {
  const bool leading = &trial == &evidence_.leading();
  mcp::Plan plan;
  plan.assertions = leading;
  // Some servers check tokens only when a tool is called. Otherwise the first request tells.
  if (!leading && &trial != &evidence_.current && !binding_.target->call) plan.until = Step::greeting;
  const bool first_of_round = &trial == &evidence_.current && trial.answers.empty();
  const Secret token = trial.token ? token_of(trial)->value : Secret();
  auto report = co_await binding_.present(http_, token, plan, !first_of_round);
  trial.answers.push_back(read_answer(report));
  update_evidence();
  if (leading) report_ = std::move(report);
}

Task<> Experiment::introspect(Trial& trial) {
  if (!trial.token) co_return;
  const auto settings = binding_.supply->binding().settings;
  const Validation mode = settings->validation;
  const bool jwt_suffices =
      trial.key_status == KeyStatus::published && trial.token->problems.empty() && !trial.ever(&Answer::suspect);
  if (mode == Validation::jwt_only || (mode == Validation::jwt_or_introspection && jwt_suffices)) co_return;

  const oauth::TokenPointer token = token_of(trial);
  const auto reply = co_await binding_.supply->introspect(binding_.slot, token);
  if (!reply) {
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
  const bool any_accepted =
      std::any_of(trials.begin(), trials.end(), [](Trial* trial) { return trial->always(&Answer::accepted); });
  std::erase_if(trials, [&](const Trial* trial) {
    const bool expected = trial->token ? evidence_.refusal_expected(*trial) : binding_.supply != nullptr;
    // A tool is called again only if it worked with another token.
    const bool tool_is_broken = trial->last().failure == Cause::tool_failure && !any_accepted;
    return expected || tool_is_broken || !trial->always(&Answer::suspect) || trial->inconsistent() ||
           explained_by_ledger(*trial);
  });
  return trials;
}

Task<> Experiment::investigate() {
  const Instant noticed = steady_now();
  // The cheapest test comes first: a refusal that a second try does not repeat needs no other.
  if (!suspects().empty()) co_await sleep_for(std::min<Duration>(binding_.target->cadence.interval / 10, 200ms));
  for (Trial* trial : suspects()) co_await present(*trial);
  if (!binding_.supply) co_return;
  // For a fault that is already named, the scheduled polls are fresh enough.
  if (!suspects().empty() && !evidence_.open_cause) {
    co_await binding_.supply->refresh_keys(noticed);
    update_evidence();
  }
  co_await try_fresh_token();
  for (Trial* trial : suspects()) {
    if (trial != &evidence_.current && trial != &evidence_.leading()) co_await introspect(*trial);
  }
  co_await compare_with_control();
}

Task<> Experiment::try_fresh_token() {
  Trial& current = evidence_.current;
  if (!current.token) co_return;
  const oauth::TokenPointer token = token_of(current);
  const bool turned_inactive = current.active == false && token->was_active;
  const bool refused = current.always(&Answer::refused) && !current.inconsistent();
  if (current.always(&Answer::server_error)) {
    const mcp::Plan greeting{Step::greeting, false};
    const auto report = co_await binding_.present(http_, Secret(), greeting, true);
    evidence_.anonymous = read_answer(report);
    // If it fails without a token too, a mint would be wasted.
    if (evidence_.anonymous->server_error()) co_return;
  } else if (!refused && !turned_inactive) {
    co_return;
  }
  const bool surprising = current.token_accepted_before && evidence_.earlier_brief_refusals == 0 &&
                          (refused || turned_inactive || current.key_status == KeyStatus::removed_early);
  const auto fresh =
      co_await binding_.supply->replacement_for(binding_.slot, token, surprising, binding_.target->cadence.interval);
  if (!fresh) co_return;
  std::erase_if(evidence_.witnesses, [&](const Trial& witness) { return witness.token->same_signer(*fresh); });
  evidence_.fresh = trial_of(fresh);
  co_await present(*evidence_.fresh);
  if (evidence_.fresh->last().suspect()) co_await present(*evidence_.fresh);
  co_await introspect(*evidence_.fresh);
}

Task<> Experiment::compare_with_control() {
  if (suspects().empty()) co_return;
  // A success between two failures shows that the token, and not the moment, makes the difference.
  for (Trial* trial : evidence_.trials()) {
    if (!trial->always(&Answer::accepted)) continue;
    if (!evidence_.fresh || trial != &*evidence_.fresh) co_await present(*trial);
    // Twice, or a balancer that alternates between two replicas would look like a refusal of this one token.
    for (int repeat = 0; repeat < 2; ++repeat) {
      for (Trial* suspect : suspects()) co_await present(*suspect);
    }
    co_return;
  }
}

}  // namespace mcpcanary
