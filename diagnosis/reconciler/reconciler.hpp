#pragma once

#include "diagnosis/reconciler/explain.hpp"

namespace mcpcanary {

/// Compares the incidents that should be open with those that are. Nothing else opens, changes, merges or ends one.
class Reconciler {
 public:
  /// `stored` are the open incidents, and those that ended so lately that a relapse would reopen them. New ones
  /// are marked with `daemon`.
  Reconciler(std::vector<Incident> stored, std::int64_t last_id, std::string daemon = {});

  /// Gives the incidents that have changed. Those that ended come first.
  std::vector<IncidentChange> reconcile(Faults& faults, Surroundings& surroundings, Time now);
  /// Adds to the timelines of an issuer's open incidents.
  void note(const std::string& issuer, const TimelineEntry& entry);

  std::int64_t last_id() const { return last_id_; }

 private:
  static constexpr int most_notes = 100;

  struct Entry {
    Incident incident;
    Timeline new_entries;
    /// Whether it has changed in a way that its new entries do not show.
    bool changed = false;
    int notes = 0;
    /// How the last of its faults ended.
    std::optional<Ending> ending;
    std::optional<Impact> worst_impact;

    void add(Time when, EntryKind kind, std::string message) {
      new_entries.push_back({when, kind, std::move(message)});
    }
    /// The same, up to a limit for each incident.
    void note(Time when, EntryKind kind, std::string message) {
      changed = true;
      if (notes++ < most_notes) add(when, kind, std::move(message));
    }
    void add_evidence(Time when) {
      for (const auto& line : incident.finding.evidence) add(when, EntryKind::evidence, line);
    }
    void set_finding(Finding finding, Time now);
    void add_target(const std::string& target, Time now);
    void set_impact(const Grouping& grouping, Time now);
  };
  using Groupings = std::map<Subject, Grouping>;
  using Endings = std::vector<Ending>;
  /// By grouping: the open incidents that go on in it.
  using Heirs = std::map<Subject, std::vector<Entry*>>;

  /// By incident: the grouping that its faults are in now.
  std::map<std::int64_t, const Subject*> follow_faults(const Groupings& groupings, const Endings& endings) const;
  Heirs find_heirs(const Groupings& groupings, const Endings& endings, const Surroundings& surroundings);
  Entry& start(Finding finding, Timeline background, Time now);
  void bring_up_to_date(const Subject& subject, const Grouping& grouping, std::vector<Entry*> earlier, Faults& faults,
                        Surroundings& surroundings, Time now);
  void wind_down(Entry& entry, Time now);
  static void resolve(Entry& entry, const std::string& resolution, Time now);
  std::vector<IncidentChange> take_changes(Time now);

  std::map<std::int64_t, Entry> open_;
  std::map<Subject, Incident> lately_ended_;
  std::int64_t last_id_;
  std::string daemon_;
};

}  // namespace mcpcanary
