#include "diagnosis/reconciler/reconciler.hpp"

namespace mcpcanary {
namespace {

constexpr std::size_t most_noted_targets = 20;
// In multiples of the interval at which the fault is looked at.
constexpr int relapse_window = 30;
constexpr int first_quiet_spell = 5;
constexpr int longest_quiet_spell = 20;

Severity severity_of(Part part, const Surroundings& surroundings) {
  const Finding& finding = part->second.fault->finding;
  const bool mild = part->second.tries.extent() == Extent::slight && info_of(finding.cause).hurts != Hurts::owner;
  return surroundings.configured_severity(part->first, finding.cause)
      .value_or(mild ? std::min(finding.severity, Severity::warning) : finding.severity);
}

/// The blamed thing's own check speaks first. Otherwise the cause stays for as long as any member has it.
Part speaker_for(const Subject& subject, const Grouping& grouping, const Finding* known) {
  const auto rank = [&](Part part) {
    const Finding& finding = part->second.fault->finding;
    const bool as_before = known != nullptr && finding.cause == known->cause;
    return std::tuple(part->first == subject, part->first.scope == Scope::target, finding.severity, as_before,
                      as_before && finding.wording_key == known->wording_key);
  };
  return grouping.speakers.empty() ? nullptr : *std::ranges::max_element(grouping.speakers, {}, rank);
}

Finding finding_for(const Subject& subject, const Grouping& grouping, const Finding* known,
                    const Surroundings& surroundings) {
  const Part speaker = speaker_for(subject, grouping, known);
  Finding finding = speaker != nullptr ? speaker->second.fault->finding
                    : known != nullptr ? *known
                                       : grouping.parts.front().first->second.fault->finding;
  finding.subject = subject;
  if (!grouping.what.empty()) {
    const bool blind = subject.scope == Scope::monitor;
    if (blind)
      finding = {.subject = subject,
                 .cause = Cause::monitor_connectivity,
                 .evidence = {finding.summary},
                 .check_interval = finding.check_interval};
    finding.summary = blind ? grouping.what : grouping.what + " " + finding.summary;
    finding.remedy = grouping.remedy + " " + (blind ? std::string(info_of(finding.cause).remedy) : finding.remedy);
    finding.wording_key = "group";
    finding.issuers_doing &= subject.scope == Scope::issuer;
    finding.deadline.reset();
  }
  const auto severity = [&](const auto& part) { return severity_of(part.first, surroundings); };
  const auto& gravest = *std::ranges::max_element(grouping.parts, {}, severity);
  const auto configured = surroundings.configured_severity(subject, finding.cause);
  finding.severity = subject.topic == Topic::group ? severity(gravest) : configured.value_or(severity(gravest));
  if (gravest.first != speaker && gravest.first->second.fault->impact)
    finding.evidence.insert(finding.evidence.begin(),
                            "Real users of " + gravest.first->first.owner + " are being refused");
  return finding;
}

Members members_of(const Grouping& grouping, const Surroundings& surroundings) {
  Members members;
  for (const auto& [part, apart_since] : grouping.parts) {
    const Finding& finding = part->second.fault->finding;
    if (part->first.scope != Scope::target) continue;
    // A target's probe comes before its other checks, and so names its cause.
    const Severity severity = severity_of(part, surroundings);
    const Member first{finding.cause, severity, finding.issuer, finding.labels};
    Member& member = members.try_emplace(members.end(), part->first.owner, first)->second;
    member.severity = std::max(member.severity, severity);
  }
  // Until a target's failure has lasted, the issuer that fails with it stands in, so that the alert has a route.
  if (const Part first = grouping.parts.front().first; members.empty()) {
    const Finding& finding = first->second.fault->finding;
    members[first->first.owner] = {finding.cause, severity_of(first, surroundings), finding.issuer};
  }
  return members;
}

Timeline background_of(const Finding& finding, const Grouping& grouping, const Surroundings& surroundings) {
  Timeline timeline = concerns_tokens(finding.cause) || finding.subject.scope == Scope::issuer
                          ? surroundings.key_events(finding.issuer)
                          : Timeline();
  for (const auto& [part, apart_since] : grouping.parts) {
    const auto& healthy = part->second.fault->last_healthy;
    if (!healthy) continue;
    timeline.push_back({*healthy, EntryKind::last_healthy, "The last healthy probe of " + part->first.owner});
    break;
  }
  return timeline;
}

}  // namespace

void Reconciler::Entry::set_finding(Finding finding, Time now) {
  Finding& known = incident.finding;
  if (std::exchange(incident.damped, std::nullopt)) note(now, EntryKind::relapsed, "The fault is back");
  finding.severity = std::max(finding.severity, known.severity);
  if (finding.cause != known.cause || finding.severity > known.severity) {
    known = std::move(finding);
    add_evidence(now);
    add(now, EntryKind::escalated,
        fmt::format("Now {} {}: {}", name_of(known.severity), name_of(known.cause), known.summary));
  } else if (finding.wording_key != known.wording_key || finding.subject != known.subject) {
    const bool same_summary = finding.summary == known.summary || finding.wording_key == "repaired";
    if (!same_summary || finding.remedy != known.remedy)
      note(now, EntryKind::updated, same_summary ? finding.remedy : finding.summary);
    known = std::move(finding);
    changed = true;
  } else if (finding.deadline != known.deadline || finding.issuer != known.issuer) {
    known.deadline = finding.deadline;
    known.issuer = finding.issuer;
    changed = true;
  }
}

void Reconciler::Entry::add_target(const std::string& target, Time now) {
  if (!incident.targets.insert(target).second) return;
  changed = true;
  if (incident.finding.subject.scope != Scope::target && incident.targets.size() <= most_noted_targets)
    note(now, EntryKind::target_affected, target + " is affected");
}

void Reconciler::Entry::set_impact(const Grouping& grouping, Time now) {
  Impact sum{.since = Time::max()};
  double total = 0;
  std::set<std::string> spiking;
  for (const auto& [part, apart_since] : grouping.parts) {
    if (part->first.topic == Topic::traffic) spiking.insert(part->first.owner);
    if (!part->second.fault->impact) continue;
    const auto& [impact, requests] = *part->second.fault->impact;
    sum.refused_per_second += impact.refused_per_second;
    sum.baseline_share += impact.baseline_share * requests;
    sum.since = std::min(sum.since, impact.since);
    total += requests;
  }
  std::optional<Impact> next = incident.impact;
  if (total > 0) {
    next = {sum.refused_per_second, sum.refused_per_second / total, sum.baseline_share / total, sum.since};
    if (!worst_impact || next->refused_per_second > worst_impact->refused_per_second) worst_impact = next;
  } else if (spiking.empty() && next && !next->until) {
    next = std::exchange(worst_impact, std::nullopt).value_or(*next);
    next->until = now;
  }
  if (next && (!incident.impact || incident.impact->until.has_value() != next->until.has_value()))
    note(now, EntryKind::impact, (next->until ? "The spike is over. " : "") + in_words(*next));
  changed |= next != incident.impact || spiking != incident.spiking;
  incident.impact = next;
  incident.spiking = std::move(spiking);
}

Reconciler::Reconciler(std::vector<Incident> stored, std::int64_t last_id, std::string daemon)
    : last_id_(last_id), daemon_(std::move(daemon)) {
  for (Incident& incident : stored) {
    if (!incident.resolved_at) {
      open_[incident.id].incident = std::move(incident);
    } else if (incident.may_reopen) {
      lately_ended_.try_emplace(Subject(incident.finding.subject), std::move(incident));
    }
  }
}

// An incident follows its faults. If they have come apart, it stays with the thing that it blames.
std::map<std::int64_t, const Subject*> Reconciler::follow_faults(const Groupings& groupings,
                                                                 const Endings& endings) const {
  std::multimap<Subject, std::int64_t> predecessors;
  for (const Ending& ending : endings) {
    if (ending.successor) predecessors.emplace(*ending.successor, ending.incident);
  }
  std::map<std::int64_t, const Subject*> heirs;
  const auto claim = [&](std::int64_t id, const Subject& subject) {
    if (open_.contains(id) && (!heirs.contains(id) || open_.at(id).incident.finding.subject == subject))
      heirs[id] = &subject;
  };
  for (const auto& [subject, grouping] : groupings) {
    for (const auto& [part, apart_since] : grouping.parts) {
      if (part->second.member) claim(part->second.member->incident, subject);
      for (auto [next, last] = predecessors.equal_range(part->first); next != last; ++next)
        claim(next->second, subject);
    }
  }
  return heirs;
}

Reconciler::Heirs Reconciler::find_heirs(const Groupings& groupings, const Endings& endings,
                                         const Surroundings& surroundings) {
  const auto heirs = follow_faults(groupings, endings);
  Heirs earlier;
  for (auto& [id, entry] : open_) {
    const Subject& subject = entry.incident.finding.subject;
    const bool comes_back = groupings.contains(subject) && (!entry.ending || entry.ending->recovered);
    if (!heirs.contains(id) && !comes_back) continue;
    const Subject& heir = heirs.contains(id) ? *heirs.at(id) : subject;
    // Severity never falls, so a page whose harm is over ends, and what is left gets a warning of its own.
    const auto is_mild = [&](const auto& part) {
      return !part.first->second.tries.hurts() && severity_of(part.first, surroundings) != Severity::critical;
    };
    if (entry.incident.finding.severity == Severity::critical &&
        std::ranges::all_of(groupings.at(heir).parts, is_mild)) {
      entry.ending = Ending{.words = "Only a small share of tries still fails", .recovered = true};
    } else {
      earlier[heir].push_back(&entry);
    }
  }
  return earlier;
}

Reconciler::Entry& Reconciler::start(Finding finding, Timeline background, Time now) {
  auto ended = lately_ended_.extract(finding.subject);
  const bool reopens = ended && ended.mapped().finding.cause == finding.cause;
  Incident incident{.id = reopens ? ended.mapped().id : ++last_id_, .finding = std::move(finding), .opened_at = now};
  incident.daemon = reopens ? ended.mapped().daemon : daemon_;
  if (reopens) {
    incident.targets = std::move(ended.mapped().targets);
    incident.opened_at = ended.mapped().opened_at;
    incident.reopenings = ended.mapped().reopenings + 1;
    std::erase_if(background, [&](const TimelineEntry& entry) { return entry.at <= *ended.mapped().resolved_at; });
  }
  Entry& entry = open_[incident.id];
  entry = {std::move(incident), std::move(background)};
  entry.add_evidence(now);
  entry.add(now, EntryKind::opened, entry.incident.finding.summary);
  return entry;
}

void Reconciler::bring_up_to_date(const Subject& subject, const Grouping& grouping, std::vector<Entry*> earlier,
                                  Faults& faults, Surroundings& surroundings, Time now) {
  // The oldest goes on, but a page is not folded into a warning, which would have to ring again.
  std::stable_partition(earlier.begin(), earlier.end(),
                        [](Entry* one) { return one->incident.finding.severity == Severity::critical; });
  Finding finding =
      finding_for(subject, grouping, earlier.empty() ? nullptr : &earlier.front()->incident.finding, surroundings);
  Entry& entry =
      earlier.empty() ? start(finding, background_of(finding, grouping, surroundings), now) : *earlier.front();
  entry.set_finding(std::move(finding), now);
  Incident& incident = entry.incident;
  for (Entry* merged : earlier) {
    if (merged == &entry) continue;
    merged->incident.merged_into = incident.id;
    resolve(*merged, fmt::format("Merged into incident {}", incident.id), now);
  }
  Members members = incident.is_group() ? members_of(grouping, surroundings) : Members();
  entry.changed |= members != incident.members;
  incident.members = std::move(members);
  for (const auto& [part, apart_since] : grouping.parts) {
    if (part->first.scope == Scope::target) entry.add_target(part->first.owner, now);
    faults.set_member(part->first, {incident.id, subject, apart_since});
  }
  for (const std::string& target : grouping.suspects) entry.add_target(target, now);
  entry.set_impact(grouping, now);
  if (!grouping.speakers.empty()) entry.ending.reset();
}

void Reconciler::wind_down(Entry& entry, Time now) {
  Incident& incident = entry.incident;
  if (incident.damped) return;
  const Ending ending = entry.ending.value_or(Ending{.words = "Nothing that it was about is watched any more"});
  entry.set_impact({}, now);
  incident.members.clear();
  incident.may_reopen = ending.recovered && incident.finding.check_interval > 0s;
  if (!incident.may_reopen || incident.reopenings == 0) return resolve(entry, ending.words, now);
  const Duration interval = incident.finding.check_interval;
  const Duration quiet = doubled(first_quiet_spell * interval, incident.reopenings - 1, longest_quiet_spell * interval);
  incident.damped = {now + quiet, ending.words};
  entry.note(now, EntryKind::damped,
             ending.words + ", but it has been flapping; resolves after " + in_words(quiet) + " without a relapse");
}

void Reconciler::resolve(Entry& entry, const std::string& resolution, Time now) {
  entry.incident.resolved_at = now;
  entry.incident.resolution = resolution;
  entry.add(now, EntryKind::resolved, resolution);
  entry.incident.damped.reset();
  entry.incident.may_reopen &= !entry.incident.merged_into;
}

std::vector<IncidentChange> Reconciler::reconcile(Faults& faults, Surroundings& surroundings, Time now) {
  std::erase_if(lately_ended_, [&](const auto& ended) {
    return now - *ended.second.resolved_at >= relapse_window * ended.second.finding.check_interval;
  });
  if (!faults.has_changed()) return take_changes(now);
  const std::vector<Ending> endings = faults.take_endings();
  for (const Ending& ending : endings) {
    Entry* entry = find_in(open_, ending.incident);
    if (entry != nullptr && !(ending.secondary && entry->ending)) entry->ending = ending;
  }
  const Groupings groupings = explain(faults, surroundings, now);
  auto earlier = find_heirs(groupings, endings, surroundings);
  std::set<const Entry*> going_on;
  for (const auto& heir : earlier) going_on.insert(heir.second.begin(), heir.second.end());
  for (auto& [id, entry] : open_) {
    if (!going_on.contains(&entry)) wind_down(entry, now);
  }
  for (const auto& [subject, grouping] : groupings)
    bring_up_to_date(subject, grouping, std::move(earlier[subject]), faults, surroundings, now);
  return take_changes(now);
}

std::vector<IncidentChange> Reconciler::take_changes(Time now) {
  std::vector<IncidentChange> changes;
  for (auto& [id, entry] : open_) {
    if (const auto& damped = entry.incident.damped; damped && now >= damped->first) resolve(entry, damped->second, now);
    if (std::exchange(entry.changed, false) || !entry.new_entries.empty())
      changes.push_back({entry.incident, std::exchange(entry.new_entries, {})});
    if (entry.incident.resolved_at && entry.incident.may_reopen)
      lately_ended_[entry.incident.finding.subject] = entry.incident;
  }
  std::erase_if(open_, [](const auto& entry) { return entry.second.incident.resolved_at.has_value(); });
  std::stable_partition(changes.begin(), changes.end(),
                        [](const auto& change) { return change.incident.resolved_at.has_value(); });
  return changes;
}

void Reconciler::note(const std::string& issuer, const TimelineEntry& entry) {
  for (auto& [id, open] : open_) {
    const Subject& subject = open.incident.finding.subject;
    if (subject.scope == Scope::issuer && subject.owner == issuer) open.note(entry.at, entry.kind, entry.message);
  }
}

}  // namespace mcpcanary
