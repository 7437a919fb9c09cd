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
      [[fallthrough]];
    case ReceiverType::alertmanager:
      section.read("token", receiver.token);
      break;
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
  MaintenanceWindow window;
  window.days = read_days(section);
  section.require("start");
  if (std::string start; section.read("start", start)) {
    std::tm fields{};
    const char* rest = strptime(start.c_str(), "%H:%M", &fields);
    if (rest == nullptr || *rest != '\0') section.reject("start", "is not a time of day in UTC, such as 02:30");
    window.start = fields.tm_hour * 1h + fields.tm_min * 1min;
  }
  section.require("duration");
  if (section.read("duration", window.duration) && window.duration > 7 * one_day) {
    section.reject("duration", "must be at most 7d");
  }
  section.read("targets", window.matcher.targets);
  section.read("issuer", window.matcher.issuer);
  section.read("labels", window.matcher.labels);
  std::vector<std::string> causes;
  section.read("causes", causes);
  for (const auto& name : causes) {
    if (section.expect_one_of("causes", name, names_of<Cause>()))
      window.matcher.causes.push_back(*from_name<Cause>(name));
  }
  return window;
}

}  // namespace mcpcanary
