#include "alerts/book.hpp"

#include <fmt/core.h>

namespace mcpcanary {
namespace {

constexpr int most_notes = 100;
constexpr std::size_t most_noted_targets = 20;

// In multiples of the interval at which the fault is looked at.
constexpr int relapse_window = 30;
constexpr int first_quiet_spell = 5;
constexpr int longest_quiet_spell = 20;

Duration quiet_spell(const IncidentBook::Entry& entry) {
  const Duration pace = entry.incident.finding.pace;
  return doubled(first_quiet_spell * pace, entry.recurrences - 1, longest_quiet_spell * pace);
}

void write_down(IncidentBook::Entry& entry, Time at, const char* kind, std::string message) {
  entry.unsaved_timeline.push_back({at, kind, std::move(message)});
  entry.changed = true;
}

void write_evidence(IncidentBook::Entry& entry, Time at) {
  for (const auto& line : entry.incident.finding.evidence) write_down(entry, at, "evidence", line);
}

}  // namespace

IncidentBook::IncidentBook(std::vector<Incident> open, std::int64_t last_id) : last_id_(last_id) {
  for (Incident& incident : open) {
    const Subject subject = incident.finding.subject;
    open_[subject].incident = std::move(incident);
  }
}

void IncidentBook::start(Finding finding, Time now, Timeline background) {
  Entry& entry = open_[finding.subject];
  if (const auto earlier = recently_resolved_.extract(finding.subject)) {
    const Relapse& relapse = earlier.mapped();
    if (relapse.cause == finding.cause && now < relapse.until) entry.recurrences = relapse.recurrences + 1;
  }
  entry.incident.id = ++last_id_;
  entry.incident.opened_at = now;
  entry.incident.finding = std::move(finding);
  entry.unsaved_timeline = std::move(background);
  write_evidence(entry, now);
  write_down(entry, now, "opened", entry.incident.finding.summary);
}

bool IncidentBook::report(Finding finding, Time now, const std::function<Timeline()>& background) {
  const auto found = open_.find(finding.subject);
  if (found == open_.end()) {
    start(std::move(finding), now, background());
    return true;
  }
  Entry& entry = found->second;
  Finding& known = entry.incident.finding;
  if (std::exchange(entry.quiet_since, std::nullopt)) note(finding.subject, {now, "relapsed", "The fault is back"});
  const bool escalated = finding.cause != known.cause || finding.severity > known.severity;
  if (escalated) {
    known = std::move(finding);
    write_evidence(entry, now);
    write_down(entry, now, "escalated",
               fmt::format("Now {} {}: {}", name_of(known.severity), name_of(known.cause), known.summary));
  } else if (finding.gist != known.gist) {
    finding.severity = known.severity;
    known = std::move(finding);
    entry.changed = true;
    note(known.subject, {now, "updated", known.summary});
  } else if (finding.deadline != known.deadline) {
    known.deadline = finding.deadline;
    entry.changed = true;
  }
  return escalated;
}

void IncidentBook::hand_over(const Subject& from, const Subject& to, Time now) {
  if (const Incident* successor = find(to))
    return close(from, fmt::format("Merged into incident {}", successor->id), now);
  if (auto moved = open_.extract(from)) {
    moved.key() = moved.mapped().incident.finding.subject = to;
    moved.mapped().changed = true;
    open_.insert(std::move(moved));
  }
}

void IncidentBook::add_target(const Subject& subject, const std::string& target, Time now) {
  const auto found = open_.find(subject);
  if (found == open_.end() || !found->second.incident.targets.insert(target).second) return;
  found->second.changed = true;
  if (subject.scope != Scope::target && found->second.incident.targets.size() <= most_noted_targets) {
    note(subject, {now, "target_affected", target + " is affected"});
  }
}

void IncidentBook::note(const Subject& subject, TimelineEntry entry) {
  const auto found = open_.find(subject);
  if (found == open_.end() || found->second.notes == most_notes) return;
  ++found->second.notes;
  write_down(found->second, entry.at, entry.kind.c_str(), std::move(entry.message));
}

void IncidentBook::recover(const Subject& subject, const std::string& resolution, Time now) {
  const auto found = open_.find(subject);
  if (found == open_.end() || found->second.quiet_since) return;
  Entry& entry = found->second;
  if (entry.recurrences == 0) return close(subject, resolution, now);
  entry.quiet_since = now;
  note(subject, {now, "damped",
                 "Working again, but it has been flapping; resolves after " + in_words(quiet_spell(entry)) +
                     " without a relapse"});
}

void IncidentBook::close(const Subject& subject, const std::string& resolution, Time now) {
  auto closed = open_.extract(subject);
  if (!closed) return;
  Entry& entry = resolved_.emplace_back(std::move(closed.mapped()));
  const Finding& finding = entry.incident.finding;
  if (finding.pace > 0s)
    recently_resolved_[closed.key()] = {finding.cause, now + relapse_window * finding.pace, entry.recurrences};
  entry.incident.resolved_at = now;
  entry.incident.resolution = resolution;
  write_down(entry, now, "resolved", resolution);
}

void IncidentBook::tick(Time now) {
  std::erase_if(recently_resolved_, [&](const auto& earlier) { return earlier.second.until <= now; });
  std::vector<Subject> quiet;
  for (const auto& [subject, entry] : open_) {
    if (entry.quiet_since && now >= *entry.quiet_since + quiet_spell(entry)) quiet.push_back(subject);
  }
  for (const Subject& subject : quiet) close(subject, "Recovered", now);
}

const Incident* IncidentBook::find(const Subject& subject) const {
  const auto found = open_.find(subject);
  return found == open_.end() ? nullptr : &found->second.incident;
}

std::vector<Subject> IncidentBook::subjects_of(Scope scope, const std::string& owner) const {
  std::vector<Subject> subjects;
  for (auto entry = open_.lower_bound({scope, owner, ""});
       entry != open_.end() && entry->first.scope == scope && entry->first.owner == owner; ++entry) {
    subjects.push_back(entry->first);
  }
  return subjects;
}

}  // namespace mcpcanary
