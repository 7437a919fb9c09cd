#include "base/text.hpp"
#include "daemon/commands/daemons.hpp"

namespace mcpcanary::commands {
namespace {

void say_added(const Json& silence) {
  say("Silence {} mutes {} until {}.", dump(member(silence, "id")), text_at(silence, "mutes"),
      time_at(silence, "ends_at"));
  for (const Json& incident : list_at(silence, "unmuted_incidents")) {
    say("{0} incident {1} ({2}) stays unmuted, since it is shared with other targets. To mute it for all of them, use "
        "--incident {1}.",
        painted("warning:", Tone::notable), dump(member(incident, "id")), text_at(incident, "cause"));
  }
}

void say_silences(const Json& list) {
  std::vector<std::vector<std::string>> rows = {{"ID", "UNTIL", "MUTES", "COMMENT"}};
  for (const Json& silence : list_at(list, "silences")) {
    const std::string by = text_at(silence, "by");
    rows.push_back({dump(member(silence, "id")), time_at(silence, "ends_at"), text_at(silence, "mutes"),
                    std::string(trim(text_at(silence, "comment") + (by.empty() ? "" : " (" + by + ")")))});
  }
  rows.size() == 1 ? say("No silences.") : say_table(rows);
  for (const Json& window : list_at(list, "maintenance"))
    say("A maintenance window mutes {} until {}.", text_at(window, "mutes"), time_at(window, "ends_at"));
}

}  // namespace

Exit add_silence(const Common& common, const SilenceRequest& request) {
  const auto incident = parse_integer(request.incident);
  const Json filters = {{"targets", request.targets},
                        {"causes", request.causes},
                        {"issuer", request.issuer},
                        {"labels", request.labels},
                        {"incident", incident ? Json(*incident) : Json(request.incident)}};
  Json body = with_author(common, {{"duration", fmt::format("{}ms", request.duration.count())}});
  for (const std::string& name : request.given) body[name] = filters.at(name);
  return (incident ? Daemons::with_one : Daemons::with)(common, [&](const Daemons& daemons) {
    return say_responses(common, daemons.ask_all({"POST", "silences", {}, body}), say_added);
  });
}

Exit list_silences(const Common& common) {
  return Daemons::with(common, [&](const Daemons& daemons) {
    return say_responses(common, daemons.ask_all({"GET", "silences"}), say_silences);
  });
}

Exit remove_silence(const Common& common, std::int64_t id) {
  return Daemons::with_one(common, [&](const Daemons& daemons) {
    return say_responses(common, daemons.ask_all({"DELETE", fmt::format("silences/{}", id), {}, with_author(common)}),
                         [&](const Json& /*done*/) { say("Silence {} is removed.", id); });
  });
}

}  // namespace mcpcanary::commands
