#include "daemon/watch/experiment.hpp"

#include "base/text.hpp"
#include "probes/oauth/claims.hpp"

namespace mcpcanary {

Task<mcp::Report> ProbeRig::ask(Secret token, mcp::Plan plan, bool new_connection) {
  const auto settings = target;
  http::SecretFields authorization;
  if (slot && !token.empty()) authorization.push_back(oauth::token_header(slot->source().settings(), token));
  auto connection = new_connection ? nullptr : kept_connection;
  if (!connection) connection = std::make_shared<http::Connection>(http, *settings->transport);
  if (settings->keep_alive && !new_connection) kept_connection = connection;
  co_return co_await mcp::probe(*connection, *settings, memory, std::move(authorization), plan);
}

Task<> Experiment::run() {
  if (slot_) evidence_.current.token = slot_->presentable();
  const auto witnesses = slot_ ? slot_->held().witnesses(wall_now()) : std::vector<oauth::TokenPointer>();
  co_await present(evidence_.current);
  const Answer& first = evidence_.current.first();
  if (first.status != 0 && first.failure != Cause::timeout) {
    for (const auto& witness : witnesses) {
      if (witness == evidence_.current.token) continue;
      evidence_.witnesses.emplace_back().token = witness;
      co_await present(evidence_.witnesses.back());
    }
    co_await introspect(evidence_.current);
    co_await investigate();
  }

  evidence_.now = wall_now();
  if (!issuer_) co_return;
  for (Trial* trial : evidence_.trials()) look_up(*trial);
  evidence_.jwks_failing = issuer_->keys()->failing();
  evidence_.token_endpoint_failing = issuer_->token_endpoint().failing();
  remember_acceptances();
}

Task<> Experiment::present(Trial& trial) {
  const bool leading = &trial == &evidence_.leading();
  mcp::Plan plan;
  plan.assertions = leading;
  // Some servers check tokens only when a tool is called. Otherwise the first request tells.
  if (!leading && &trial != &evidence_.current && !rig_.target->call) plan.until = mcp::Step::greeting;
  const bool first_of_round = &trial == &evidence_.current && trial.answers.empty();
  const Secret token = trial.token ? trial.token->value : Secret();
  auto report = co_await rig_.ask(token, plan, !first_of_round);
  trial.answers.push_back(read_answer(report));
  look_up(trial);
  if (leading) report_ = std::move(report);
}

Task<> Experiment::introspect(Trial& trial) {
  if (!trial.token) co_return;
  const Validation mode = slot_->source().settings().validation;
  const bool jwt_suffices =
      trial.standing == Standing::published && trial.token->problems.empty() && !trial.ever(&Answer::suspect);
  if (mode == Validation::jwt_only || (mode == Validation::jwt_or_introspection && jwt_suffices)) co_return;
  const auto reply = co_await slot_->introspect(trial.token);
  if (!reply) {
    trial.problems.push_back("introspection failed: " + reply.error().detail);
    co_return;
  }
  trial.active = member(*reply, "active") == true;
  if (!*trial.active) co_return;
  trial.token->was_active = true;
  const Time issuer_now = wall_now() + trial.token->issuer_clock_offset;
  if (mode == Validation::jwt_or_introspection) trial.problems.clear();
  for (auto& problem : oauth::claim_problems(*reply, slot_->source().settings(), slot_->resource(), issuer_now)) {
    // RFC 7662 makes every claim of the reply optional.
    if (!problem.starts_with("it has no") && !has(trial.problems, problem))
      trial.problems.push_back(std::move(problem));
  }
}

std::vector<Trial*> Experiment::suspects() {
  auto trials = evidence_.trials();
  const bool any_accepted =
      std::any_of(trials.begin(), trials.end(), [](Trial* trial) { return trial->always(&Answer::accepted); });
  std::erase_if(trials, [&](const Trial* trial) {
    const bool expected =
        trial->token ? trial != &evidence_.leading() && trial->standing == Standing::compromised : slot_ != nullptr;
    // A tool is called again only if it worked with another token.
    const bool tool_is_broken = trial->last().failure == Cause::tool_failure && !any_accepted;
    return expected || tool_is_broken || !trial->always(&Answer::suspect) || trial->wavered() ||
           explained_by_ledger(*trial);
  });
  return trials;
}

Task<> Experiment::investigate() {
  const Instant noticed = steady_now();
  // The cheapest test comes first: most stray refusals end here.
  if (!suspects().empty()) co_await sleep_for(std::min<Duration>(rig_.target->cadence.interval / 10, 200ms));
  for (Trial* trial : suspects()) co_await present(*trial);
  if (!slot_) co_return;

  // For a fault that is already named, the scheduled polls are fresh enough.
  if (!suspects().empty() && !evidence_.standing_cause) co_await issuer_->keys()->refresh_since(noticed);
  for (Trial* trial : evidence_.trials()) look_up(*trial);
  co_await try_fresh_token();
  for (Trial* trial : suspects()) {
    if (trial != &evidence_.current && trial != &evidence_.leading()) co_await introspect(*trial);
  }
  co_await compare_with_control();
}

Task<> Experiment::try_fresh_token() {
  Trial& current = evidence_.current;
  if (!current.token) co_return;
  const bool turned_inactive = current.active == false && current.token->was_active;
  const bool refused = current.always(&Answer::refused) && !current.wavered();
  if (current.always(&Answer::server_error)) {
    const mcp::Plan greeting{mcp::Step::greeting, false};
    const auto report = co_await rig_.ask(Secret(), greeting, true);
    evidence_.anonymous = read_answer(report);
    // If it fails without a token too, a mint would be wasted.
    if (evidence_.anonymous->server_error()) co_return;
  } else if (!refused && !turned_inactive) {
    co_return;
  }

  const bool surprising = current.token_accepted_before && evidence_.earlier_strays == 0 &&
                          (refused || turned_inactive || current.standing == Standing::removed_early);
  const Duration first_wait = 2 * std::max(rig_.target->cadence.interval, issuer_->keys()->interval());
  auto fresh = co_await slot_->replacement_for(current.token, surprising, first_wait);
  if (!fresh) co_return;
  std::erase_if(evidence_.witnesses, [&](const Trial& witness) { return witness.token->same_signer(*fresh); });
  evidence_.fresh.emplace().token = std::move(fresh);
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
    // Twice, so that a balancer that alternates between two replicas cannot pass for a verdict on the token.
    for (int repeat = 0; repeat < 2; ++repeat) {
      for (Trial* suspect : suspects()) co_await present(*suspect);
    }
    co_return;
  }
}

void Experiment::look_up(Trial& trial) const {
  if (!trial.token) return;
  const oauth::Token& token = *trial.token;
  const KeyWatch& keys = *issuer_->keys();
  if (trial.answers.size() == 1 && !trial.active && trial.problems.empty()) trial.problems = token.problems;
  trial.standing = keys.standing(token, slot_->source().settings().algorithms, wall_now());
  trial.token_accepted_before = has(rig_.accepted_tokens, token.id);
  const bool keyless = trial.standing == Standing::unknown;
  trial.key_accepted_before =
      token.key.empty() ? keyless && rig_.accepted_any : keys.accepted(token.key, evidence_.target);
}

void Experiment::remember_acceptances() {
  constexpr std::size_t remembered = 12;
  auto& accepted = rig_.accepted_tokens;
  for (const Trial* trial : evidence_.trials()) {
    if (!trial->token || !trial->ever(&Answer::accepted)) continue;
    rig_.accepted_any = true;
    if (!trial->token->key.empty()) issuer_->keys()->note_acceptance(trial->token->key, evidence_.target);
    if (!has(accepted, trial->token->id)) accepted.push_back(trial->token->id);
  }
  if (accepted.size() <= remembered) return;
  const auto held = slot_->held().all();
  std::erase_if(accepted, [&](const std::string& id) {
    return std::none_of(held.begin(), held.end(), [&](const oauth::TokenPointer& token) { return token->id == id; });
  });
}

}  // namespace mcpcanary
