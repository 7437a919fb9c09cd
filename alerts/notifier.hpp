#pragma once

#include "alerts/delivery_queue.hpp"
#include "alerts/routing.hpp"
#include "storage/writer.hpp"

namespace mcpcanary {

/// What an incident's subject has to do with, among the things that are watched.
struct Relations {
  std::function<Audience(const Subject&)> audience_of;
  std::function<std::vector<std::string>(const Subject&)> credentials_of;
};

/// Stores each change of an incident together with its notifications, in one transaction, and then passes those to the
/// receivers' queues.
class Notifier {
 public:
  Notifier(http::Client& http, storage::Writer& writer, const std::vector<Incident>& stored, Relations relations);

  void configure(std::shared_ptr<const Settings> settings);
  /// Tells it the port that the daemon listens on, for links.
  void set_port(std::uint16_t port);
  /// Queues notifications that are stored already.
  void deliver(std::vector<Notification> stored, bool from_earlier_run = false);
  /// Makes the next `update` route every open incident anew, as it must after their audiences have changed.
  void reroute() { reroute_ = true; }
  /// For a database that has lost them.
  void store_all();
  /// Takes effect at the next `update`. Gives the acknowledgements that still hold.
  std::map<std::int64_t, Time> apply(const Controls& controls);

  /// Stores the changes and sends whatever is due. It looks only at the incidents that have changed or need a reminder,
  /// unless routes or silences have changed.
  void update(std::vector<IncidentChange> changes);
  /// Repeats the open incidents to receivers that would otherwise forget them.
  void refresh_receivers();

  /// Oldest first. Never changed once made, so that other threads may read them.
  std::vector<std::shared_ptr<const Incident>> open_incidents() const;
  /// The ids of the open incidents that silences or maintenance windows cover.
  std::map<std::int64_t, MutedBy> muted_incidents() const;
  std::vector<Matcher> mutes() const;
  std::vector<ReceiverStatus> receivers() const;
  bool delivering() const;

 private:
  struct Entry {
    std::shared_ptr<const Incident> incident;
    Timeline unsaved_timeline;
    bool unsaved = false;
    std::optional<MutedBy> muted;
    bool noted_as_muted = false;
    Time next_reminder = Time::max();
  };

  /// What one receiver is to be told, and what it knows afterwards.
  struct News {
    std::string receiver;
    Event event;
    Notified state;
  };

  /// Takes over what only the notifier knows of an incident, and raises an alarm if that has got worse.
  void adopt(Entry& entry, IncidentChange change, const std::vector<const Matcher*>& mutes, Time now) const;
  /// An acknowledgement stays only if it has covered every critical part.
  void note_merge(const Incident& merged, std::set<std::int64_t>& due, Time now);
  std::set<std::int64_t> unchanged_but_due(const std::vector<const Matcher*>& mutes, Time now);
  void schedule_reminder(Entry& entry, Time now);
  void store_and_notify(Entry& entry, const std::vector<const Matcher*>& mutes, Time now);
  std::vector<News> news_due(Entry& entry, const std::vector<const Matcher*>& mutes, Time now);
  /// What a receiver knows once it has been told of the incident as it is now.
  Notified state_for(const ReceiverSettings& receiver, const Incident& incident,
                     const std::vector<const Matcher*>& mutes, Time now) const;
  Responsibility responsibility_of(const Incident& incident) const;
  void add_owner(Incident& incident) const;
  void add_target_details(Incident& incident) const;
  void add_targets_at_risk(Incident& incident) const;
  std::optional<MutedBy> muted_by(const Incident& incident, const std::vector<const Matcher*>& mutes) const;
  /// Null for the matcher of a maintenance window.
  const Silence* silence_with(const Matcher* mute) const;
  std::string describe_mute(const Matcher* mute) const;
  /// Whether routes and silences let an event through.
  bool may_tell(Entry& entry, const ReceiverSettings& receiver, Event event, const std::vector<const Matcher*>& mutes,
                Time now);
  /// Whether an incident that has ended goes on, under the same labels, as a member of a group.
  bool lives_on(const Incident& incident, const std::string& receiver) const;

  http::Client& http_;
  storage::Writer& writer_;
  DeliveryQueue::Journal journal_;
  Relations relations_;
  std::shared_ptr<const Settings> settings_;
  std::vector<Silence> silences_;
  std::map<std::string, std::shared_ptr<DeliveryQueue>> queues_;
  std::map<std::string, Instant> refresh_due_;
  std::map<std::int64_t, Entry> open_;
  std::set<std::pair<Time, std::int64_t>> reminders_;
  std::vector<const Matcher*> mutes_;
  std::uint16_t port_ = 0;
  bool reroute_ = true;
  std::size_t committing_ = 0;
};

}  // namespace mcpcanary
