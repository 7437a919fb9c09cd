// The public status for programs: JSON, an Atom feed and badges.
#include "base/crypto.hpp"
#include "base/encoding.hpp"
#include "base/json.hpp"
#include "base/text.hpp"
#include "daemon/public/public_status.hpp"

namespace mcpcanary::customers {
namespace {

Json events_json(const std::vector<Event>& events, Time now) {
  Json list = Json::array();
  for (const Event& event : events) {
    list.push_back({{"id", event.id},
                    {"state", event.condition},
                    {"progress", event.progress},
                    {"services", event.titles},
                    {"title", headline_of(event)},
                    {"description", story_of(event, now)},
                    {"since", rfc3339(event.since)},
                    {"until", time_or_null(event.until)}});
  }
  return list;
}

/// A time that moved with each reading would make a feed reader show the entry again and again.
Time last_change_of(const Event& event) {
  if (event.progress == Progress::scheduled) return event.since - 7 * one_day;
  return event.progress >= Progress::resolved ? event.until.value_or(event.since) : event.since;
}

std::string urn_of(const std::string& text) {
  const std::string hex = fingerprint(text);
  return fmt::format("urn:uuid:{}-{}-8{}-8{}-{}", hex.substr(0, 8), hex.substr(8, 4), hex.substr(13, 3),
                     hex.substr(17, 3), hex.substr(20));
}

}  // namespace

std::string json_of(const PublicStatus& status) {
  Json services = Json::array();
  for (const Service& service : status.services) {
    Json days = Json::array();
    for (const Day& day : service.days)
      days.push_back({{"date", rfc3339(day.start).substr(0, 10)}, {"availability", day.availability}});
    services.push_back({{"name", service.title},
                        {"state", service.condition},
                        {"availability", service.availability},
                        {"badge", "badge/" + replace_all(form_escape(service.slug), "+", "%20") + ".svg"},
                        {"days", std::move(days)}});
  }
  return dump({{"title", status.title},
               {"state", status.condition},
               {"description", headline_of(status)},
               {"updated_at", rfc3339(status.now)},
               {"services", std::move(services)},
               {"incidents", events_json(status.incidents, status.now)},
               {"maintenance", events_json(status.maintenance, status.now)}}) +
         "\n";
}

std::string feed_of(const PublicStatus& status) {
  std::vector<Event> events = status.incidents;
  events.insert(events.end(), status.maintenance.begin(), status.maintenance.end());
  std::ranges::stable_sort(events, std::greater(), last_change_of);
  std::string entries;
  for (const Event& event : events) {
    // Readers announce only new entries, so the end of an incident is one.
    const bool ended = event.progress == Progress::resolved;
    entries +=
        fmt::format(R"(<entry>
<id>{}</id>
<title>{}{}</title>
<link href="./#{}"/>
<updated>{}</updated>
<content>{}</content>
</entry>
)",
                    urn_of(event.id + (ended ? " resolved" : "")), ended ? "Resolved. " : "",
                    escaped(headline_of(event)), event.id, rfc3339(last_change_of(event)), story_of(event, status.now));
  }
  return fmt::format(R"(<?xml version="1.0" encoding="utf-8"?>
<feed xmlns="http://www.w3.org/2005/Atom">
<id>{0}</id>
<title>{1}</title>
<author><name>{1}</name></author>
<link href="./"/>
<link rel="self" href="feed.xml"/>
<updated>{2}</updated>
{3}</feed>
)",
                     urn_of(status.title), escaped(status.title),
                     rfc3339(events.empty() ? status.now : last_change_of(events.front())), entries);
}

std::string badge_of(const Service& service) {
  constexpr std::array colours = {"#17753a", "#0b57b8", "#59626f", "#8f5b00", "#c0202a"};
  constexpr std::size_t padding = 14;
  // No font is at hand to measure by, so each text is fitted to a width that is about right.
  const auto width_of = [](const std::string& text) { return 6 * count_characters(text) + text.size() / 2; };
  const std::string state = lower(words_for(service.condition));
  const std::size_t left = width_of(service.title) + padding;
  const std::size_t right = width_of(state) + padding;
  return fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="{0}" height="20" role="img" aria-label="{1}: {2}">
<title>{1}: {2}</title>
<rect width="{0}" height="20" rx="3" fill="#3b424d"/>
<path d="M{3} 0h{4}q3 0 3 3v14q0 3-3 3H{3}z" fill="{5}"/>
<g fill="#fff" font-family="Verdana,DejaVu Sans,sans-serif" font-size="11">
<text x="7" y="14" textLength="{6}" lengthAdjust="spacingAndGlyphs">{1}</text>
<text x="{7}" y="14" textLength="{8}" lengthAdjust="spacingAndGlyphs">{2}</text>
</g>
</svg>
)",
      left + right, escaped(service.title), state, left, right - 3,
      colours.at(static_cast<std::size_t>(service.condition)), left - padding, left + padding / 2, right - padding);
}

}  // namespace mcpcanary::customers
