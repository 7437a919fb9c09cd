#include "alerts/incident_json.hpp"
#include "alerts/receiver.hpp"
#include "base/crypto.hpp"

namespace mcpcanary {
namespace {

http::Request build_webhook(const Delivery& delivery) {
  const Notification& notification = delivery.batch.front();
  Json body = {{"id", notification.id},
               {"event", notification.event},
               {"incident", public_json(*notification.incident)},
               {"url", text_or_null(delivery.links.to_incident(*notification.incident))},
               {"runbook_url", delivery.links.to_runbook(*notification.incident)},
               {"region", text_or_null(delivery.links.region)}};
  if (is_test(*notification.incident)) body["test"] = true;
  http::Request request = delivery.post(body);
  const std::int64_t timestamp = unix_seconds(delivery.now);
  request.headers.emplace_back("webhook-id", notification.id);
  request.headers.emplace_back("webhook-timestamp", std::to_string(timestamp));
  if (!delivery.secret.empty()) {
    request.headers.emplace_back("webhook-signature",
                                 webhook_signature(delivery.secret, notification.id, timestamp, request.body));
  }
  return request;
}

}  // namespace

std::string webhook_signature(const Secret& secret, const std::string& id, std::int64_t timestamp,
                              const std::string& body) {
  constexpr std::string_view prefix = "whsec_";
  const std::string_view text = secret.reveal();
  const auto signed_with = [&](const Secret& key) {
    return "v1," + base64(hmac_sha256(key.reveal(), fmt::format("{}.{}.{}", id, timestamp, body)));
  };
  if (text.starts_with(prefix)) return signed_with(Secret(decode_base64(text.substr(prefix.size())).value_or("")));
  // The standard's libraries decode a secret that lacks the prefix too, and other verifiers take it as it is.
  const Secret decoded(decode_base64(text).value_or(""));
  return decoded.empty() ? signed_with(secret) : signed_with(secret) + " " + signed_with(decoded);
}

const ReceiverKind webhook_receiver{.build = build_webhook, .most_in_flight = 8};

}  // namespace mcpcanary
