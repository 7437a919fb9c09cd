#include <ctime>

#include "config/parts.hpp"

namespace mcpcanary {
namespace {

void read_signing_secret(Section& section, SecretSource& out) {
  if (!section.read("secret", out)) return;
  const auto secret = out.read().value_or(Secret());
  if (secret.reveal().starts_with("whsec_") && !decode_base64(secret.reveal().substr(6))) {
    section.reject("secret", "what follows whsec_ must be base64");
  }
}

/// Reads "ops@example.com" or "On call <ops@example.com>".
Mailbox read_mailbox(Section& section, const std::string& key, const std::string& text) {
  constexpr std::size_t longest = 254;
  Mailbox mailbox{"", text};
  if (const std::size_t open = text.find('<'); open != std::string::npos && text.ends_with('>')) {
    mailbox = {replace_all(trim(text.substr(0, open)), "\"", ""), text.substr(open + 1, text.size() - open - 2)};
  }
  const auto plain = [](char letter) {
    return letter > ' ' && letter <= '~' && !has(std::string_view("<>()[]\\,;:\""), letter);
  };
  const std::string& address = mailbox.address;
  if (text.size() > longest || has_control_characters(text) || !is_utf8(text) || split(address, "@").size() != 2 ||
      std::count(address.begin(), address.end(), '@') != 1 || !std::all_of(address.begin(), address.end(), plain)) {
    section.reject(key, fmt::format("'{}' is not one address such as ops@example.com", printable(text, 80)));
  }
  return mailbox;
}

void read_mail_settings(Section& section, ReceiverSettings& receiver) {
  for (const char* key : {"url", "from", "to"}) section.require(key);
  if (section.read("url", receiver.url)) {
    const auto url =
        receiver.url.read().map([](const Secret& text) { return Url::parse_smtp(std::string(text.reveal())); });
    if (url && !*url) section.reject("url", url->error());
    if (url && *url && (*url)->has_userinfo) section.reject("url", "give the login as username and password");
  }
  if (std::string from; section.read("from", from)) receiver.from = read_mailbox(section, "from", from);
  std::vector<std::string> recipients;
  if (section.read("to", recipients) && (recipients.empty() || recipients.size() > limits::recipients))
    section.reject("to", fmt::format("takes from 1 to {} addresses", limits::recipients));
  for (const std::string& recipient : recipients) receiver.to.push_back(read_mailbox(section, "to", recipient));
  if (section.read("username", receiver.username)) section.require("password");
  if (section.read("password", receiver.secret)) section.require("username");
  // A proxy for the web seldom lets mail through, so the default one is not used.
  if (!section.given("proxy")) receiver.transport.proxy = {};
}

void read_route_labels(Section& section, std::vector<std::string>& names) {
  const std::vector<std::string> taken = {"alertname",  "cause", "severity", "issuer", "target",
                                          "credential", "key",   "file",     "at_risk"};
  if (section.read("route_by", names) && names.size() > limits::route_labels)
    section.reject("route_by", fmt::format("takes at most {} labels", limits::route_labels));
  for (const std::string& name : names) {
    if (has(taken, name))
      section.reject("route_by", fmt::format("'{}' is a label of the alert itself; name a label of the targets", name));
  }
}

std::vector<Cause> read_causes(Section& section) {
  std::vector<std::string> names;
  section.read_some_of("causes", names, names_of<Cause>());
  std::vector<Cause> causes;
  causes.reserve(names.size());
  for (const auto& name : names) causes.push_back(*from_name<Cause>(name));
  return causes;
}

/// Tells whether an empty value is the file's own doing, and not that of a mistake or a variable that is not set here.
std::size_t doubts_so_far(const Section& section) {
  return section.source().problems.size() + section.source().unset_variables;
}

std::bitset<7> read_days(Section& section) {
  const std::vector<std::string> week = {"sun", "mon", "tue", "wed", "thu", "fri", "sat"};
  std::vector<std::string> names = week;
  section.read("days", names);
  std::bitset<7> days;
  for (const auto& name : names) {
    const std::string day = lower(name.substr(0, 3));
    if (section.expect_one_of("days", day, week)) days.set(std::find(week.begin(), week.end(), day) - week.begin());
  }
  return days;
}

}  // namespace

ReceiverSettings read_receiver(Section& section, const Transport& defaults) {
  ReceiverSettings receiver;
  section.require("type");
  if (!section.read("type", receiver.type)) section.accept_remaining_keys();
  receiver.name = name_of(receiver.type);
  if (section.read("name", receiver.name)) check_name(section, "name", receiver.name);
  receiver.transport = read_transport(section, defaults);
  section.read("min_severity", receiver.min_severity);
  section.read("labels", receiver.labels);
  section.read("at_risk", receiver.at_risk);
  const std::size_t doubts = doubts_so_far(section);
  receiver.causes = read_causes(section);
  if (section.given("causes") && receiver.causes.empty() && doubts_so_far(section) == doubts)
    section.reject("causes", "is empty; to hear of every cause, leave it out");

  switch (receiver.type) {
    case ReceiverType::pagerduty:
      receiver.url.literal = Secret("https://events.pagerduty.com/v2/enqueue");
      section.require("routing_key");
      section.read("routing_key", receiver.secret);
      break;
    case ReceiverType::ntfy:
      section.read("topic", receiver.topic);
      section.read("token", receiver.token);
      break;
    case ReceiverType::webhook:
      read_signing_secret(section, receiver.secret);
      section.read("token", receiver.token);
      break;
    case ReceiverType::alertmanager:
      section.read("token", receiver.token);
      read_route_labels(section, receiver.route_by);
      break;
    case ReceiverType::email:
      read_mail_settings(section, receiver);
      return receiver;
    default:
      break;
  }
  if (!receiver.url.is_set()) section.require("url");
  read_secret_url(section, "url", receiver.transport, receiver.url);
  if (receiver.type == ReceiverType::ntfy && receiver.topic.empty()) {
    const auto url = Url::parse(std::string(receiver.url.read().value_or(Secret()).reveal()));
    if (url && url->path == "/") section.reject("topic", "is required unless url ends in the topic");
  }
  return receiver;
}

MaintenanceWindow read_maintenance_window(Section& section) {
  MaintenanceWindow window{.place = section.place_of("")};
  if (std::string name; section.read("timezone", name)) {
    const auto zone = TimeZone::find(name);
    if (!zone) section.reject("timezone", zone.error());
    window.zone = zone.value_or(TimeZone());
  }
  window.days = read_days(section);
  section.require("start");
  if (std::string start; section.read("start", start)) {
    std::tm fields{};
    const char* rest = strptime(start.c_str(), "%H:%M", &fields);
    if (rest == nullptr || *rest != '\0') section.reject("start", "is not a time of day, such as 02:30");
    window.start = fields.tm_hour * 1h + fields.tm_min * 1min;
  }
  section.require("duration");
  if (section.read("duration", window.duration) && window.duration > 7 * one_day) {
    section.reject("duration", "must be at most 7d");
  }
  const std::size_t doubts = doubts_so_far(section);
  std::vector<std::string> targets;
  section.read("targets", targets);
  window.matcher.targets = {targets.begin(), targets.end()};
  section.read("issuer", window.matcher.issuer);
  section.read("labels", window.matcher.labels);
  window.matcher.causes = read_causes(section);
  if (doubts_so_far(section) > doubts) return window;
  for (const char* name : {"targets", "causes", "issuer", "labels"}) {
    if (section.given(name) && !window.matcher.filters().contains(name))
      section.reject(name, "is empty; to mute without this filter, leave it out");
  }
  return window;
}

}  // namespace mcpcanary
