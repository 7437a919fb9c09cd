#include "alerts/delivery.hpp"
#include "base/crypto.hpp"
#include "base/json.hpp"
#include "base/text.hpp"
#include "daemon/commands/command_loop.hpp"
#include "daemon/commands/setup.hpp"

namespace mcpcanary::commands {
namespace {

Notification test_notification(const std::string& receiver) {
  const Finding finding{.subject = {Scope::target, "mcpcanary-test"},
                        .cause = Cause::assertion_failed,
                        .severity = Severity::info,
                        .summary = "This is a test of the receiver " + receiver + ". Nothing is wrong.",
                        .remedy = "Nothing."};
  return {"msg_" + random_id(), receiver, Event::opened, wall_now(),
          std::make_shared<Incident>(Incident{.finding = finding, .opened_at = wall_now()})};
}

}  // namespace

Exit test_alert(const Common& common, const std::string& receiver) {
  return with_settings(common, {.skips_broken_files = true}, [&](Settings& settings) {
    std::vector<std::string> names;
    for (const ReceiverSettings& known : settings.receivers) names.push_back(known.name);
    std::erase_if(settings.receivers, [&](const auto& known) { return !receiver.empty() && known.name != receiver; });
    if (settings.receivers.empty())
      return complain(Exit::bad_usage,
                      receiver.empty() ? "the configuration has no receivers" : no_such("receiver", receiver, names));

    CommandLoop io;
    Json results = Json::array();
    Exit exit = Exit::healthy;
    for (const ReceiverSettings& chosen : settings.receivers) {
      const Notification test = test_notification(chosen.name);
      const auto sent = io.await(deliver(io.http, chosen, {{test}, alerts_of(test)}, Links::of(settings)));
      if (!sent) exit = Exit::failed;
      results.push_back(
          {{"receiver", chosen.name}, {"ok", sent.has_value()}, {"error", sent ? Json() : Json(sent.error().detail)}});
      if (!common.json)
        say("{}: {}", chosen.name,
            sent ? painted("delivered", Tone::good) : painted("failed: ", Tone::bad) + sent.error().detail);
    }
    if (common.json) say_json({{"results", results}});
    return exit;
  });
}

}  // namespace mcpcanary::commands
