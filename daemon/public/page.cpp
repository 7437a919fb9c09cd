#include <fmt/core.h>

#include <cmath>

#include "base/text.hpp"
#include "daemon/public/public_status.hpp"

namespace mcpcanary::customers {
namespace {

/// Rounded down, so that a failure never reads as 100%.
std::string percent(double share) {
  return share >= 1 ? "100%" : fmt::format("{:.2f}%", std::min(std::floor(share * 10'000 + 1e-7) / 100, 99.99));
}

/// By the time lost, as a customer would feel it.
const char* tone_of(const Day& day) {
  if (!day.availability) return "none";
  if (day.lost >= 1h || *day.availability < 0.95) return "outage";
  return day.lost >= 2min || *day.availability < 0.998 ? "degraded" : "operational";
}

std::string service_html(const Service& service) {
  std::string bars;
  std::size_t troubled = 0;
  for (const Day& day : service.days) {
    const std::string_view tone = tone_of(day);
    troubled += tone == "outage" || tone == "degraded" ? 1 : 0;
    bars += fmt::format(R"(<i class="{}" title="{}: {}"></i>)", tone, rfc3339(day.start).substr(0, 10),
                        day.availability ? percent(*day.availability) + " available" : "no data");
  }
  return fmt::format(R"(<li>
<div class="row"><h3>{}</h3><span class="state {}">{}</span></div>
<div class="days" role="img" aria-label="{} with failures in the last {} days">{}</div>
<div class="row scale"><span>{} days ago</span><span>{}</span><span>Today</span></div>
</li>
)",
                     escaped(service.title), name_of(service.condition), words_for(service.condition),
                     count_of(troubled, "day"), days_shown, bars, days_shown,
                     service.availability ? percent(*service.availability) + " available" : "No data yet");
}

/// Empty if there are none, and nothing to say of that.
std::string events_html(const char* heading, const std::vector<Event>& events, Time now, const std::string& none = "") {
  std::string html = events.empty() ? none : "";
  for (const Event& event : events) {
    const bool over = event.progress >= Progress::resolved;
    html += fmt::format(R"(<article id="{}" class="{}{}">
<div class="row"><h3>{}</h3><span class="progress">{}</span></div>
<p>{}</p>
</article>
)",
                        event.id, name_of(event.condition), over ? " over" : "", escaped(headline_of(event)),
                        name_of(event.progress), story_of(event, now));
  }
  return html.empty() ? "" : fmt::format("<section>\n<h2>{}</h2>\n{}</section>\n", heading, html);
}

std::vector<Event> only(std::vector<Event> events, std::initializer_list<Progress> wanted) {
  std::erase_if(events, [&](const Event& event) { return !has(wanted, event.progress); });
  return events;
}

}  // namespace

std::string page_of(const PublicStatus& status) {
  std::string services;
  for (const Service& service : status.services) services += service_html(service);
  std::vector<Event> current = only(status.incidents, {Progress::ongoing, Progress::monitoring});
  std::ranges::copy(only(status.maintenance, {Progress::ongoing}), std::back_inserter(current));
  std::vector<Event> planned = only(status.maintenance, {Progress::scheduled});
  std::ranges::reverse(planned);
  const std::string rest = events_html("Planned maintenance", planned, status.now) +
                           events_html("Past incidents", only(status.incidents, {Progress::resolved}), status.now,
                                       "<p class=\"none\">No past incident is on record.</p>\n") +
                           events_html("Past maintenance", only(status.maintenance, {Progress::completed}), status.now);
  return fmt::format(R"(<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>{0}</title>
<link rel="icon" href="icon.svg">
<link rel="stylesheet" href="style.css">
<link rel="alternate" type="application/atom+xml" title="{0}" href="feed.xml">
</head>
<body>
<header class="row"><h1>{0}</h1><a class="button" href="feed.xml">Subscribe</a></header>
<main>
<div class="summary {1}"><p class="state">{2}</p><p>As of {3}</p></div>
{4}<section>
<h2>Services</h2>
<ul>
{5}</ul>
</section>
{6}</main>
<footer>Availability is measured by regular probes, and leaves out planned maintenance. Days are in UTC.
This page is also available as <a href="status.json">JSON</a>.</footer>
</body>
</html>
)",
                     escaped(status.title), name_of(status.condition), headline_of(status), date_and_time(status.now),
                     events_html("Happening now", current, status.now), services, rest);
}

}  // namespace mcpcanary::customers
