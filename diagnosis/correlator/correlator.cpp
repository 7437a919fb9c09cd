#include "diagnosis/correlator/correlator.hpp"

#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary {
namespace correlation {

void handle(Turn& turn, const TimePassed& /*nothing*/) {
  turn.state.incidents.tick(turn.now.wall);
  for (auto& [name, issuer] : turn.state.issuers) {
    const bool wait_over = issuer.awaited_until && *issuer.awaited_until <= turn.now.steady;
    if (wait_over) issuer.awaited_until.reset();
    if (wait_over || issuer.review_at_next_tick) turn.issuers_to_review.insert(name);
  }
  for (const auto& origin : turn.state.origins) release_held_failures(turn, origin.first);
  review_spikes(turn);
  forget_departed(turn);
}

namespace {

Changes finish(Turn& turn) {
  run_reviews(turn);
  turn.changes.news = turn.state.incidents.has_news();
  return std::move(turn.changes);
}

}  // namespace
}  // namespace correlation

Correlator::Correlator(OpenIncidents incidents, KeyHistories keys, std::map<std::string, KnownTools> tools,
                       std::map<std::string, Time> compromised, std::map<std::string, Baseline> baselines)
    : state_{.incidents = std::move(incidents), .keys = std::move(keys), .compromised = std::move(compromised)} {
  for (auto& [target, known] : tools) state_.targets[target].tools.known = std::move(known);
  for (auto& [target, baseline] : baselines) state_.targets[target].baseline = std::move(baseline);
  // With a record, a target that does not come back is forgotten in time, and its acceptances with it.
  for (const auto& history : state_.keys) {
    for (const std::string& target : history.second.accepted_by.targets()) state_.targets.try_emplace(target);
  }
}

Changes Correlator::configure(Topology topology, Moment now) {
  correlation::Turn turn{state_, now};
  note_step_forward(turn);
  apply_topology(turn, std::move(topology));
  return correlation::finish(turn);
}

Changes Correlator::observe(Observation observation, Moment now) {
  correlation::Turn turn{state_, now};
  note_step_forward(turn);
  std::visit([&](auto& seen) { correlation::handle(turn, seen); }, observation);
  return correlation::finish(turn);
}

Changes Correlator::records() const {
  Changes changes;
  for (const auto& [name, target] : state_.targets) {
    if (target.tools.known.digests) changes.actions.emplace_back(SaveTools{name, target.tools.known});
    if (target.policy) changes.actions.emplace_back(SaveBaseline{name, target.baseline});
  }
  return changes;
}

void Correlator::complete(Evidence& evidence) const { correlation::complete(state_, evidence); }

std::vector<KeySetStatus> Correlator::key_sets() const {
  std::vector<KeySetStatus> sets;
  for (const auto& [name, issuer] : state_.issuers) {
    const auto up = issuer.jwks ? std::optional(!issuer.jwks_failing()) : std::nullopt;
    const KeyHistory& history = state_.keys.at(name);
    sets.push_back({name, up, issuer.set_changes, issuer.fetches, {history.status, history.ledger}});
  }
  return sets;
}

}  // namespace mcpcanary
