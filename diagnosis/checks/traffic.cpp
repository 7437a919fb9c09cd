#include <cmath>

#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// A share that has stayed raised for so long, with no other sign of a fault, is how the target now works.
constexpr Duration longest_warning = 24h;

bool may_learn(const State& state, const TargetRecord& target) {
  return !state.faults.tries(target_subject(target.policy->name)).troubled() && target.probed != TargetState::down &&
         !fault_behind_refusals(state, target, true) && !fault_behind_refusals(state, target, false);
}

void learn_baseline(Turn& turn, TargetRecord& target, Traffic traffic) {
  TrafficBaseline& baseline = target.baseline.traffic;
  const IssuerRecord* issuer = find_in(turn.state.issuers, target.issuer);
  // After a removal the refusals creep up as servers' caches expire, so only the accepted requests are followed then.
  if (issuer != nullptr && turn.now.wall < issuer->traffic_watched_until && baseline.usable())
    traffic = {baseline.mean.refused, traffic.accepted() + baseline.mean.refused};
  if (!may_learn(turn.state, target) || !learn(baseline, traffic, target.policy->cadence.interval, turn.now.wall))
    return;
  if (baseline.readings < 10 || baseline.readings % 5 == 0) save_baseline(turn, target);
}

/// While only junk is added, what users send is still known, and a later fall is measured against that.
void follow_accepted(TrafficBaseline& baseline, const Spike& spike, Duration interval, Time now) {
  if (!spike.confirmed() || !spike.raised() || now - baseline.learnt_at < interval * 9 / 10) return;
  const bool stale = now - baseline.learnt_at > 15 * interval;
  if (!stale && spike.latest().accepted() < 0.7 * baseline.accepted) return;
  baseline.accepted = std::lerp(baseline.accepted, spike.latest().accepted(), stale ? 1 : 0.1);
  baseline.learnt_at = now;
}

void take_as_usual(Turn& turn, TargetRecord& target) {
  turn.state.faults.drop(target_subject(target.policy->name, Topic::traffic),
                         "The share of refusals has stayed raised for a day, and now counts as usual");
  target.baseline.traffic = {target.policy->traffic};
  save_baseline(turn, target);
  turn.state.spikes.erase(target.policy->name);
}

void take_reading(Turn& turn, TargetRecord& target, const TrafficReading& reading) {
  const TargetPolicy& policy = *target.policy;
  const Time now = turn.now.wall;
  TrafficBaseline& baseline = target.baseline.traffic;
  SpikeRecord* record = find_in(turn.state.spikes, policy.name);
  if (record != nullptr) record->known = reading.traffic.has_value();
  if (!reading.traffic) return;
  if (record == nullptr && !Spike::is_raised(reading, baseline)) return learn_baseline(turn, target, *reading.traffic);
  if (record == nullptr) record = &turn.state.spikes.emplace(policy.name, SpikeRecord{Spike(now), true}).first->second;
  Spike& spike = record->spike;
  spike.add(reading, baseline, policy.cadence, now);
  follow_accepted(baseline, spike, policy.cadence.interval, now);
  if (spike.established() && spike.raised() && !record->asked_at) {
    record->asked_at = turn.now;
    turn.ask(ProbeNow{policy.name});
    if (!target.issuer.empty()) turn.ask(PollNow{target.issuer});
  }
  const Fault* fault = turn.state.faults.find(target_subject(policy.name, Topic::traffic));
  if (fault != nullptr && !fault->secondary && fault->hurts == Hurts::nobody && now - spike.since() >= longest_warning)
    take_as_usual(turn, target);
}

}  // namespace

void handle(Turn& turn, TrafficRead& read) {
  for (auto& [name, reading] : read.by_target) {
    TargetRecord* target = watched_target(turn.state, name);
    if (target == nullptr || target->policy->traffic.empty()) continue;
    take_reading(turn, *target, reading);
    const TrafficBaseline& baseline = target->baseline.traffic;
    turn.ask(
        ShowTraffic{name, std::move(reading), baseline.usable() ? std::optional(baseline.mean.share()) : std::nullopt});
  }
}

void note_probe_for_spike(Turn& turn, const TargetRecord& target, Instant began) {
  SpikeRecord* record = find_in(turn.state.spikes, target.policy->name);
  if (record == nullptr) return;
  record->probed |= record->asked_at && began >= record->asked_at->steady;
  // A fault that the probe has shown must take over the spike's incident, and not open another.
  if (turn.state.faults.find(target_subject(target.policy->name, Topic::traffic)) != nullptr)
    turn.spikes_to_review.insert(target.policy->name);
}

void set_traffic_source(Turn& turn, TargetRecord& target) {
  const TargetPolicy& policy = *target.policy;
  const Subject check = target_subject(policy.name, Topic::traffic);
  if (target.baseline.traffic.source != policy.traffic) {
    target.baseline.traffic = {policy.traffic};
    turn.state.spikes.erase(policy.name);
    turn.state.faults.drop(check, "That traffic is no longer read");
  } else if (const Fault* stored = turn.state.faults.find(check)) {
    const Time since = turn.state.faults.tries(check).standing().since;
    turn.state.spikes.try_emplace(policy.name,
                                  SpikeRecord{Spike::resumed(since, stored->hurts != Hurts::nobody, turn.now.wall)});
  }
}

Duration removal_window(const State& state, const std::string& issuer) {
  const IssuerStatus& status = state.keys.at(issuer).status;
  return status.min_prepublish + status.cache_life + 5min;
}

void watch_traffic_after_removal(Turn& turn, IssuerRecord& issuer) {
  const std::string& name = issuer.watched.name;
  Time until = issuer.traffic_watched_until;
  for (const KeyRecord& record : ledger_of(turn.state.keys, name).records()) {
    if (record.removed_at) until = std::max(until, *record.removed_at + removal_window(turn.state, name));
  }
  if (std::exchange(issuer.traffic_watched_until, until) != until && until > turn.now.wall)
    turn.ask(ReadTrafficOften{name, until - turn.now.wall});
}

}  // namespace mcpcanary::correlation
