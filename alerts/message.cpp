#include "alerts/message.hpp"

#include "base/text.hpp"

namespace mcpcanary {
namespace {

std::string place_of(const Incident& incident) {
  const Subject& subject = incident.finding.subject;
  return subject.scope == Scope::monitor ? "the monitor" : subject.owner;
}

std::string heading(const Notification& notification) {
  const Finding& finding = notification.incident->finding;
  if (notification.event == Event::resolved) return notification.incident->merged_into ? "Merged" : "Resolved";
  if (notification.event == Event::reminder) return "Still open";
  if (notification.event == Event::impact) return "Impact";
  std::string severity = name_of(finding.severity);
  if (notification.event == Event::escalated) return "Now " + severity;
  severity[0] = static_cast<char>(std::toupper(severity[0]));
  return severity;
}

void add_in_words(const Labels& labels, std::set<std::string>& words) {
  for (const auto& [name, value] : labels) words.insert(printable(fmt::format("{}={}", name, value)));
}

void add_labels(const Incident& incident, Fields& facts) {
  std::set<std::string> of_targets;
  std::set<std::string> of_owner;
  for (const auto& target : incident.target_details) add_in_words(target.second.labels, of_targets);
  if (incident.is_routed_as_shared()) add_in_words(incident.finding.labels, of_owner);
  if (!of_targets.empty()) facts.emplace_back("Labels", join_some(of_targets, 10));
  if (!of_owner.empty()) facts.emplace_back("Owner", join_some(of_owner, 10));
}

Message full_message(const Notification& notification, const Links& links) {
  const Incident& incident = *notification.incident;
  const Finding& finding = incident.finding;
  Message message{
      .title = fmt::format("{}: {} at {}", heading(notification), name_of(finding.cause), place_of(incident)),
      .body = finding.summary,
      .link = links.to_incident(incident),
      .runbook = links.to_runbook(incident),
      .footer = links.command(fmt::format("mcpcanary incidents {}", incident.id)),
      .severity = incident.merged_into ? Severity::info : finding.severity,
      .good_news = notification.event == Event::resolved && !incident.merged_into};
  if (is_test(incident)) {
    message.title = "Test alert from mcpcanary";
    message.runbook = links.to_runbook();
    message.footer = "mcpcanary test-alert";
    return message;
  }
  if (!incident.targets.empty()) message.facts.emplace_back("Affected", join_some(incident.targets, 10));
  if (!incident.at_risk.empty() && !incident.resolved_at)
    message.facts.emplace_back("At risk", join_some(incident.at_risk, 10));
  if (!incident.target_details.empty()) message.facts.emplace_back("URL", target_urls(incident));
  add_labels(incident, message.facts);
  if (!finding.kid.empty()) message.facts.emplace_back("Key", finding.kid);
  if (incident.merged_into) {
    message.body = fmt::format("It is not over: it was merged into incident {}. It was: {}", *incident.merged_into,
                               finding.summary);
    return message;
  }
  // The summary keeps the figures with which it was first announced.
  const bool repeats_summary = finding.from_traffic && notification.event != Event::reminder;
  if (incident.impact && incident.resolved_at) message.facts.emplace_back("Impact", in_words(*incident.impact));
  if (incident.impact && !incident.resolved_at && !repeats_summary)
    message.body += " " + in_words(*incident.impact) + ".";
  if (incident.resolved_at) {
    message.body = fmt::format("{}, after {}. It was: {}", incident.resolution,
                               in_words(*incident.resolved_at - incident.opened_at), finding.summary);
    return message;
  }
  if (finding.deadline) message.facts.emplace_back("Deadline", date_and_time(*finding.deadline));
  std::vector<std::string> others;
  for (const Cause cause : finding.also_possible) others.push_back(name_of(cause));
  if (!others.empty()) message.facts.emplace_back("Also possible", join(others, ", "));
  message.facts.emplace_back("Since", date_and_time(incident.opened_at));
  message.evidence = main_evidence(finding);
  message.remedy = links.with_commands(finding.remedy);
  return message;
}

Message digest(std::span<const Notification> batch, const Links& links) {
  std::map<std::int64_t, const Notification*> latest;
  for (const Notification& notification : batch) latest[notification.incident->id] = &notification;
  Message message{.link = links.page, .runbook = links.to_runbook(), .footer = links.command("mcpcanary incidents")};
  // Open before resolved, and the gravest first.
  std::map<std::tuple<bool, int, std::string>, std::vector<std::string>> groups;
  std::size_t open = 0;
  std::size_t merged = 0;
  for (const auto& [id, notification] : latest) {
    const Finding& finding = notification->incident->finding;
    const bool resolved = notification->event == Event::resolved;
    groups[{resolved, -static_cast<int>(finding.severity), heading(*notification) + " " + name_of(finding.cause)}]
        .push_back(place_of(*notification->incident));
    open += resolved ? 0 : 1;
    merged += notification->incident->merged_into ? 1 : 0;
    if (!resolved) message.severity = std::max(message.severity, finding.severity);
  }
  std::vector<std::string> lines;
  lines.reserve(groups.size());
  for (const auto& [group, places] : groups) {
    lines.push_back(fmt::format("{} ({}): {}", std::get<2>(group), places.size(), join_some(places, 20)));
  }
  message.title =
      fmt::format("{}: {} open, {} resolved", count_of(latest.size(), "incident"), open, latest.size() - open - merged);
  if (merged > 0) message.title += fmt::format(", {} merged", merged);
  message.body = join(lines, "\n");
  message.good_news = open + merged == 0;
  return message;
}

}  // namespace

std::string Message::details() const {
  std::string text;
  for (const auto& [name, value] : facts) text += fmt::format("{}: {}\n", name, value);
  return text + evidence;
}

bool is_digest(std::span<const Notification> batch) {
  const auto of_another = [&](const Notification& other) { return other.incident->id != batch.front().incident->id; };
  return std::any_of(batch.begin(), batch.end(), of_another);
}

Message compose(std::span<const Notification> batch, const Links& links) {
  Message message = is_digest(batch) ? digest(batch, links) : full_message(batch.back(), links);
  message.title += links.from_region();
  return message;
}

std::string main_evidence(const Finding& finding) {
  constexpr std::size_t most_lines = 3;
  std::vector<std::string> lines;
  for (const std::string& line : finding.evidence) {
    if (lines.size() < most_lines) lines.push_back("• " + line);
  }
  return join(lines, "\n");
}

std::string target_urls(const Incident& incident) {
  std::vector<std::string> urls;
  for (const auto& target : incident.target_details) {
    if (urls.size() < 3 && !has(urls, target.second.url)) urls.push_back(target.second.url);
  }
  return join(urls, " ");
}

std::string incident_key(const Incident& incident) {
  return fmt::format("mcpcanary-{}-{}", incident.id, incident.opened_at.time_since_epoch().count()) +
         (incident.daemon.empty() ? "" : "-" + incident.daemon);
}

std::string escape_markdown(std::string_view text) {
  std::string escaped;
  const auto in_word = [&](std::size_t at) {
    return at < text.size() && std::isalnum(static_cast<unsigned char>(text[at])) != 0;
  };
  for (std::size_t at = 0; at < text.size(); ++at) {
    // Inside a word an underscore means nothing, and names such as token_expired stay searchable.
    const bool harmless = text[at] == '_' && in_word(at - 1) && in_word(at + 1);
    if (!harmless && has(std::string_view("\\`*_~|[]<>@"), text[at])) escaped += '\\';
    escaped += text[at];
  }
  return escaped;
}

std::string escaped_within(std::string_view text, std::size_t most, std::string (*escape)(std::string_view)) {
  std::string escaped = escape(truncate(text, most));
  for (std::size_t room = most; escaped.size() > most && room > 0;) {
    room = std::min(room - 1, room * most / escaped.size());
    escaped = escape(truncate(text, room));
  }
  return escaped;
}

}  // namespace mcpcanary
