#include "diagnosis/correlator.hpp"

namespace mcpcanary {
namespace correlation {

void handle(Turn& turn, const TimePassed& /*nothing*/) {
  for (auto& [name, issuer] : turn.state.issuers) {
    const bool wait_over = issuer.awaited_until && *issuer.awaited_until <= turn.steady;
    if (wait_over) issuer.awaited_until.reset();
    if (wait_over || issuer.review_at_next_tick) turn.issuers_to_review.insert(name);
  }
  end_overdue_inquiries(turn);
  for (const auto& entry : turn.state.spikes) review_spike(turn, entry.first);
  std::erase_if(turn.state.spikes, [](const auto& entry) { return entry.second.over; });
  forget_departed(turn);
}

namespace {

class Watched final : public Surroundings {
 public:
  Watched(State& state, Moment now) : state_(state), now_(now) {
    const Neighbours& neighbours = state.neighbours;
    reachable_peer = neighbours.reachable_peer;
    lost_all_peers = neighbours.peers_tried_at - neighbours.peers_failed_at < 10 * state.defaults.interval;
    if (now.wall - state.defaults.interval < state.started_at) just_started_at = *state.started_at;
    for (const auto& [thing, inquiry] : neighbours.inquiries) {
      if (!inquiry.awaited.empty()) awaited.insert(thing);
    }
    if (neighbours.trying_peers) awaited.insert({Dependency::network});
  }

  std::pair<std::size_t, std::size_t> dependents_of(const Dependency& thing) override {
    const Dependents* found = correlation::dependents_of(state_, thing, now_.steady);
    return found == nullptr ? std::pair<std::size_t, std::size_t>() : std::pair(found->size(), found->hosts);
  }

  std::optional<Severity> configured_severity(const Subject& check, Cause cause) const override {
    const TargetRecord* target = check.scope == Scope::target ? watched_target(state_, check.owner) : nullptr;
    if (target != nullptr && target->policy->severity.contains(cause)) return target->policy->severity.at(cause);
    return state_.severity.contains(cause) ? std::optional(state_.severity.at(cause)) : std::nullopt;
  }

  Timeline key_events(const std::string& issuer) const override {
    return key_background(find_in(state_.issuers, issuer), now_.wall);
  }

 private:
  State& state_;
  Moment now_;
};

}  // namespace
}  // namespace correlation

Correlator::Correlator(Memory memory, std::map<std::string, Time> compromised)
    : state_{.keys = std::move(memory.keys), .controls = {std::move(compromised)}},
      reconciler_(std::move(memory.incidents), memory.last_incident_id, std::move(memory.daemon)) {
  for (auto& [target, known] : memory.tools) state_.targets[target].tools = std::move(known);
  for (auto& [target, baseline] : memory.baselines) state_.targets[target].baseline = std::move(baseline);
  // With a record, a target that does not come back is forgotten in time, and its acceptances with it.
  for (const auto& history : state_.keys) {
    for (const auto& target : history.second.accepted_by.by_target()) state_.targets.try_emplace(target.first);
  }
  for (StoredFault& fault : memory.faults) state_.faults.restore(std::move(fault));
}

Changes Correlator::finish(correlation::Turn& turn) {
  run_reviews(turn);
  for (const auto& [issuer, entry] : turn.key_events) reconciler_.note(issuer, entry);
  for (const std::string& name : turn.baselines_to_save) turn.ask(SaveBaseline{name, state_.targets.at(name).baseline});
  turn.changes.news = state_.faults.has_news();
  return std::move(turn.changes);
}

Changes Correlator::configure(Topology topology, Moment now) {
  correlation::Turn turn{state_, now.wall, now.steady};
  note_step_forward(turn);
  apply_topology(turn, std::move(topology));
  return finish(turn);
}

Changes Correlator::observe(Observation observation, Moment now) {
  correlation::Turn turn{state_, now.wall, now.steady};
  note_step_forward(turn);
  std::visit([&](auto& seen) { correlation::handle(turn, seen); }, observation);
  return finish(turn);
}

Reconciled Correlator::reconcile(Moment now) {
  correlation::Watched watched(state_, now);
  return {reconciler_.reconcile(state_.faults, watched, now.wall), state_.faults.take_unsaved()};
}

Changes Correlator::records() {
  Changes changes;
  for (const auto& [name, target] : state_.targets) {
    if (target.tools.digests) changes.actions.emplace_back(SaveTools{name, target.tools});
    if (target.policy) changes.actions.emplace_back(SaveBaseline{name, target.baseline});
  }
  state_.faults.mark_all_unsaved();
  return changes;
}

void Correlator::complete(Evidence& evidence) const {
  if (const auto* target = correlation::watched_target(state_, evidence.target))
    correlation::complete(state_, *target, evidence);
}

std::vector<KeySetStatus> Correlator::key_sets() const {
  std::vector<KeySetStatus> sets;
  for (const auto& [name, issuer] : state_.issuers) {
    const auto up = issuer.has_jwks ? std::optional(!issuer.jwks.tries.failing()) : std::nullopt;
    sets.push_back({name, up, issuer.set_changes, issuer.fetches, {issuer.keys->status, issuer.ledger()}});
  }
  return sets;
}

}  // namespace mcpcanary
