#include <fmt/core.h>

#include "base/text.hpp"
#include "daemon/public/public_status.hpp"

namespace mcpcanary::customers {
namespace {

/// "2026-01-05 14:02 UTC"
std::string to_the_minute(Time time) { return date_and_time(time).substr(0, 16) + " UTC"; }

std::string length_of(Duration length) {
  return length < 1min ? "less than a minute" : in_words(std::chrono::round<std::chrono::minutes>(length));
}

}  // namespace

std::string words_for(Condition condition) {
  constexpr std::array words = {"Operational", "Under maintenance", "Unknown", "Degraded", "Outage"};
  return words.at(static_cast<std::size_t>(condition));
}

std::string headline_of(const PublicStatus& status) {
  constexpr std::array of_all = {"All systems operational", "Planned maintenance is under way",
                                 "The current status is not known", "Service is degraded", "Service is unavailable"};
  constexpr std::array of_some = {"", "Planned maintenance is under way", "The status of some services is not known",
                                  "Some services are degraded", "Some services are unavailable"};
  const bool all =
      std::ranges::count(status.services, status.condition, &Service::condition) == std::ssize(status.services);
  return (all ? of_all : of_some).at(static_cast<std::size_t>(status.condition));
}

std::string headline_of(const Event& event) {
  const char* what = event.condition == Condition::maintenance ? "Planned maintenance"
                     : event.condition == Condition::outage    ? "Outage"
                                                               : "Degraded service";
  return fmt::format("{}: {}", what, join_some(event.titles, 10));
}

std::string story_of(const Event& event, Time now) {
  const std::string since = to_the_minute(event.since);
  const std::string length = length_of(event.until.value_or(now) - event.since);
  const char* requests = event.condition == Condition::outage ? "Requests" : "Some requests or sign-ins";
  switch (event.progress) {
    case Progress::scheduled:
      return fmt::format("It begins at {} and is planned for {}. Requests may fail meanwhile.", since, length);
    case Progress::completed:
      return fmt::format("It began at {} and lasted {}.", since, length);
    case Progress::resolved:
      return fmt::format("{} failed from {}, for {}. This is over.", requests, since, length);
    case Progress::monitoring:
      return fmt::format("{} began to fail at {}. It is not yet confirmed that this is over.", requests, since);
    case Progress::ongoing:
      break;
  }
  if (!event.until) return fmt::format("{} have been failing since {}.", requests, since);
  return fmt::format("It began at {} and is planned until {}. Requests may fail meanwhile.", since,
                     to_the_minute(*event.until));
}

std::string escaped(std::string_view text) {
  std::string safe;
  for (const char letter : text) {
    has(std::string_view("&<>\"'"), letter) ? safe += fmt::format("&#{:d};", letter) : safe += letter;
  }
  return safe;
}

}  // namespace mcpcanary::customers
