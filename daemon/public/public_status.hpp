#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/enum.hpp"
#include "base/time.hpp"

// All that customers may see. The page, the JSON, the feed and the badges are made from this and from nothing else, and
// its only texts are titles that the operator has marked public.
namespace mcpcanary::customers {

/// Worst last.
BOOST_DEFINE_ENUM_CLASS(Condition, operational, maintenance, unknown, degraded, outage)
BOOST_DEFINE_ENUM_CLASS(Progress, scheduled, ongoing, monitoring, resolved, completed)

inline constexpr int days_shown = 90;

/// Both figures leave out maintenance.
struct Day {
  Time start;
  std::optional<double> availability = {};
  Duration lost = {};
};

struct Service {
  std::string title;
  std::string slug;
  Condition condition = Condition::unknown;
  std::optional<double> availability = {};
  /// Oldest first.
  std::vector<Day> days = {};
};

/// An incident, or maintenance.
struct Event {
  /// It says nothing about how many others there are.
  std::string id;
  Condition condition = Condition::degraded;
  Progress progress = Progress::ongoing;
  std::vector<std::string> titles;
  Time since;
  std::optional<Time> until = {};
};

struct PublicStatus {
  std::string title;
  Time now;
  Condition condition = Condition::unknown;
  std::vector<Service> services = {};
  /// Both are newest first.
  std::vector<Event> incidents = {};
  std::vector<Event> maintenance = {};
};

std::string page_of(const PublicStatus& status);
std::string json_of(const PublicStatus& status);
std::string feed_of(const PublicStatus& status);
std::string badge_of(const Service& service);

// The words that those share.
std::string words_for(Condition condition);
std::string headline_of(const PublicStatus& status);
std::string headline_of(const Event& event);
std::string story_of(const Event& event, Time now);
/// For HTML and XML.
std::string escaped(std::string_view text);

}  // namespace mcpcanary::customers
