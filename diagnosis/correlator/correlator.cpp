#include "diagnosis/correlator/correlator.hpp"

#include "diagnosis/correlator/topology.hpp"

namespace mcpcanary {
namespace correlation {

void handle(Turn& turn, const TimePassed& /*nothing*/) {
  for (auto& [name, issuer] : turn.state.issuers) {
    const bool wait_over = issuer.awaited_until && *issuer.awaited_until <= turn.now.steady;
    if (wait_over) issuer.awaited_until.reset();
    if (wait_over || issuer.review_at_next_tick) turn.issuers_to_review.insert(name);
  }
  end_overdue_inquiries(turn);
  review_spikes(turn);
  forget_departed(turn);
}

void handle(Turn& turn, const IncidentsAcknowledged& acknowledged) {
  std::vector<Subject> checks;
  for (const auto& [check, record] : turn.state.faults.records()) {
    if (record.member && acknowledged.ids.contains(record.member->incident)) checks.push_back(check);
  }
  for (const Subject& check : checks) accept_change(turn, check);
}

namespace {

class Watched final : public Surroundings {
 public:
  Watched(State& state, Moment now) : state_(state), now_(now) {}

  std::pair<std::size_t, std::size_t> dependents_of(const Dependency& thing) override {
    const Dependents* found = correlation::dependents_of(state_, thing, now_.steady);
    return found == nullptr ? std::pair<std::size_t, std::size_t>() : std::pair(found->members.size(), found->hosts);
  }

  bool awaits_answers(const Dependency& thing) const override {
    const auto inquiry = state_.neighbours.inquiries.find(thing);
    return (inquiry != state_.neighbours.inquiries.end() && !inquiry->second.awaited.empty()) ||
           (thing.kind == Dependency::network && state_.neighbours.trying_peers);
  }

  OtherPeers other_peers() const override {
    const Neighbours& neighbours = state_.neighbours;
    return {neighbours.reachable_peer,
            neighbours.peers_tried_at - neighbours.peers_failed_at < 10 * state_.defaults.interval};
  }

  bool is_too_soon_to_regroup(Time since) const override {
    return since < *state_.started_at && now_.wall < *state_.started_at + state_.defaults.interval;
  }

  std::optional<Severity> configured_severity(const Subject& check, Cause cause) const override {
    const TargetRecord* target = check.scope == Scope::target ? watched_target(state_, check.owner) : nullptr;
    if (target != nullptr && target->policy->severity.contains(cause)) return target->policy->severity.at(cause);
    return state_.severity.contains(cause) ? std::optional(state_.severity.at(cause)) : std::nullopt;
  }

  Timeline key_events(const std::string& issuer) const override { return key_background(state_, issuer, now_.wall); }

 private:
  State& state_;
  Moment now_;
};

}  // namespace
}  // namespace correlation

Correlator::Correlator(Memory memory, std::map<std::string, Time> compromised)
    : state_{.keys = std::move(memory.keys), .compromised = std::move(compromised)},
      reconciler_(std::move(memory.incidents), memory.last_incident_id) {
  for (auto& [target, known] : memory.tools) state_.targets[target].tools.known = std::move(known);
  for (auto& [target, baseline] : memory.baselines) state_.targets[target].baseline = std::move(baseline);
  // With a record, a target that does not come back is forgotten in time, and its acceptances with it.
  for (const auto& history : state_.keys) {
    for (const std::string& target : history.second.accepted_by.targets()) state_.targets.try_emplace(target);
  }
  for (StoredFault& fault : memory.faults) state_.faults.restore(std::move(fault));
}

Changes Correlator::finish(correlation::Turn& turn) {
  run_reviews(turn);
  for (const std::string& target : turn.spikes_to_review) review_spike(turn, target);
  for (const auto& [issuer, entry] : turn.key_events) reconciler_.note(issuer, entry);
  for (const std::string& name : turn.baselines_to_save) turn.ask(SaveBaseline{name, state_.targets.at(name).baseline});
  turn.changes.news = state_.faults.has_news();
  return std::move(turn.changes);
}

Changes Correlator::configure(Topology topology, Moment now) {
  if (!state_.started_at) {
    std::set<std::int64_t> with_faults;
    for (const auto& entry : state_.faults.records()) with_faults.insert(entry.second.member->incident);
    for (const Incident* incident : reconciler_.open()) {
      if (with_faults.contains(incident->id) || incident->damped) continue;
      for (StoredFault& fault : correlation::faults_of(*incident, topology))
        state_.faults.restore(std::move(fault), true);
    }
  }
  correlation::Turn turn{state_, now};
  note_step_forward(turn);
  apply_topology(turn, std::move(topology));
  return finish(turn);
}

Changes Correlator::observe(Observation observation, Moment now) {
  correlation::Turn turn{state_, now};
  note_step_forward(turn);
  std::visit([&](auto& seen) { correlation::handle(turn, seen); }, observation);
  return finish(turn);
}

Reconciled Correlator::reconcile(Moment now) {
  correlation::Watched watched(state_, now);
  auto incidents = reconciler_.reconcile(state_.faults, watched, now.wall);
  return {std::move(incidents), state_.faults.take_unsaved()};
}

Changes Correlator::records() {
  Changes changes;
  for (const auto& [name, target] : state_.targets) {
    if (target.tools.known.digests) changes.actions.emplace_back(SaveTools{name, target.tools.known});
    if (target.policy) changes.actions.emplace_back(SaveBaseline{name, target.baseline});
  }
  state_.faults.mark_all_unsaved();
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
