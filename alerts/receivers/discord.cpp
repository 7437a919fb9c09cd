#include "alerts/receiver.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

// The limits add up to less than the 6,000 characters that Discord allows a message's embeds.
Json discord_embed(const Message& message) {
  constexpr int green = 0x2E7D32;
  constexpr int red = 0xC62828;
  constexpr int amber = 0xEF8F00;
  Json embed = {{"title", escaped_within(message.title, 256, escape_markdown)},
                {"description", escaped_within(message.body, 2000, escape_markdown)},
                {"color", message.good_news                        ? green
                          : message.severity == Severity::critical ? red
                                                                   : amber},
                {"footer", {{"text", truncate(message.footer, 200)}}},
                {"fields", Json::array()}};
  for (const auto& [name, value] : message.facts) {
    embed["fields"].push_back(
        {{"name", name}, {"value", escaped_within(value, 180, escape_markdown)}, {"inline", true}});
  }
  if (!message.evidence.empty()) {
    embed["fields"].push_back(
        {{"name", "Evidence"}, {"value", escaped_within(message.evidence, 600, escape_markdown)}});
  }
  if (!message.remedy.empty()) {
    embed["fields"].push_back({{"name", "Remedy"}, {"value", escaped_within(message.remedy, 900, escape_markdown)}});
  }
  // Discord refuses the whole message if the host of an embed's url has no dot.
  if (const auto link = Url::parse(message.link); link && contains(link->host, ".")) {
    embed["url"] = message.link;
  } else if (!message.link.empty()) {
    embed["fields"].push_back({{"name", "Timeline"}, {"value", truncate(message.link, 200)}});
  }
  embed["fields"].push_back({{"name", "Runbook"}, {"value", truncate(message.runbook, limits::runbook_url_bytes)}});
  return embed;
}

http::Request build_discord(const Delivery& delivery) {
  const Message message = delivery.message();
  Json body = {{"allowed_mentions", {{"parse", Json::array()}}}};
  if (delivery.plain) {
    body["content"] = escaped_within(message.plain_text(), 2000, escape_markdown);
  } else {
    body["embeds"].push_back(discord_embed(message));
  }
  http::Request request = delivery.post(body);
  // Without it, Discord answers 204 even for a message that it did not save.
  if (!contains(request.url.text, "wait="))
    request.url.text += contains(request.url.text, "?") ? "&wait=true" : "?wait=true";
  return request;
}

}  // namespace

const ReceiverKind discord_receiver{.build = build_discord, .batching = Batching::digest, .spacing = 1s};

}  // namespace mcpcanary
