#pragma once

#include <functional>
#include <utility>

#include "diagnosis/incident.hpp"

namespace mcpcanary {

/// The open incidents, with their timelines and flap damping. The correlator decides what happens to them.
class OpenIncidents {
 public:
  OpenIncidents(std::vector<Incident> open, std::int64_t last_id);

  /// Opens an incident, whose timeline starts with `background()`, or updates the one for that subject.
  void report(Finding finding, Time now, const std::function<Timeline()>& background);
  /// Lets the incident of one subject go on as that of another, keeping its id. If both are open, the first ends.
  void hand_over(const Subject& from, const Subject& to, Time now);
  /// Moves every incident of an issuer to its new name.
  void rename_issuer(const std::string& from, const std::string& to, Time now);
  void add_target(const Subject& subject, const std::string& target, Time now);
  /// Adds, changes or, without a member, removes a target of a group.
  void set_member(const Subject& group, const std::string& target, const std::optional<Member>& member);
  /// Lets an incident stand for another subject too.
  void relate(const Subject& subject, const Subject& other);
  /// For when the remedy has been followed, and the incident waits for the effect.
  void replace_remedy(const Subject& subject, const std::string& remedy, Time now);
  void set_impact(const Subject& subject, const Impact& impact, std::set<std::string> spiking, Time now);
  /// Adds to a timeline, up to a limit for each incident.
  void note(const Subject& subject, TimelineEntry entry);
  /// The fault is gone. If it has been coming back, the incident ends only after a quiet spell.
  void recover(const Subject& subject, const std::string& resolution, Time now);
  /// Ends an incident at once.
  void close(const Subject& subject, const std::string& resolution, Time now);
  /// Ends the incidents whose quiet spell is over.
  void tick(Time now);

  const Incident* find(const Subject& subject) const;
  /// The incident of this subject, or the one that stands for it.
  const Incident* covering(const Subject& subject) const;
  std::vector<Subject> subjects_of(Scope scope, const std::string& owner) const;
  std::vector<Subject> subjects() const;
  std::int64_t last_id() const { return last_id_; }

  /// Whether one has opened, escalated, gained one of its first targets or ended since `take_changes`. Other changes
  /// can wait.
  bool has_news() const { return news_; }
  /// Those that ended come first.
  std::vector<IncidentChange> take_changes();

 private:
  struct Entry {
    Incident incident;
    Timeline new_entries;
    bool changed = false;
    /// How often the same fault has come back in quick succession.
    int recurrences = 0;
    /// Set while flap damping holds back its resolution.
    std::optional<Time> quiet_since;
    int notes = 0;

    Duration quiet_spell() const;
    void add_entry(Time when, EntryKind kind, std::string message);
    void add_evidence(Time when);
  };

  struct Relapse {
    Cause cause;
    Time until;
    int recurrences;
  };

  void start(Finding finding, Time now, Timeline background);

  std::map<Subject, Entry> open_;
  std::vector<Entry> resolved_;
  std::map<Subject, Relapse> recently_resolved_;
  std::int64_t last_id_;
  bool news_ = false;
};

}  // namespace mcpcanary
