#pragma once

#include "alerts/book.hpp"
#include "alerts/courier.hpp"
#include "alerts/routing.hpp"
#include "storage/writer.hpp"

namespace mcpcanary {

/// Where findings are handed in. It keeps the book, stores each change together with its notifications in one
/// transaction, and then passes those to the couriers.
class Desk {
 public:
  Desk(http::Client& http, storage::Writer& writer, IncidentBook book,
       std::function<Audience(const Subject&)> audience_of);

  void configure(std::shared_ptr<const Settings> settings);
  /// Resumes the deliveries that an earlier run left in the outbox.
  void resume(std::vector<Notification> outbox);
  void apply(const Controls& controls);

  /// Applies the configured severity and labels, and opens or updates the incident.
  void report(Finding finding, const std::function<Timeline()>& background);
  void recover(const Subject& subject, const std::string& resolution = "Recovered");
  void close(const Subject& subject, const std::string& resolution);
  /// For changes that are no news to receivers. They are stored within a second.
  IncidentBook& book() { return book_; }

  /// Stores what has changed and sends what is due.
  void flush();
  /// Never changed once made, so that other threads may read them.
  std::vector<std::shared_ptr<const Incident>> open_incidents() const;
  std::vector<ReceiverStatus> receivers() const;
  bool delivering() const;

 private:
  void flush_soon();
  void tick();
  void flush_entry(IncidentBook::Entry& entry, const std::vector<const Matcher*>& mutes, Time now);
  std::vector<Notification> notifications_due(IncidentBook::Entry& entry, const std::vector<const Matcher*>& mutes,
                                              Time now);
  void dispatch(Notification notification);
  void refresh_receivers();
  void record_delivery(const Notification& notification, TimelineEntry entry, bool done);

  http::Client& http_;
  storage::Writer& writer_;
  IncidentBook book_;
  std::function<Audience(const Subject&)> audience_of_;
  std::shared_ptr<const Settings> settings_;
  std::vector<Silence> silences_;
  std::map<std::string, std::shared_ptr<Courier>> couriers_;
  std::map<std::string, Instant> refresh_due_;
  std::map<std::int64_t, std::shared_ptr<const Incident>> snapshots_;
  std::set<std::int64_t> muted_;
  std::size_t committing_ = 0;
  Alarm next_flush_;
  Alarm ticker_;
};

}  // namespace mcpcanary
