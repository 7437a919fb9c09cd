#pragma once

#include "alerts/message.hpp"
#include "alerts/pending_alerts.hpp"
#include "base/json.hpp"
#include "config/settings.hpp"
#include "probes/http/message.hpp"

namespace mcpcanary {

/// What one try at a delivery carries.
struct Parcel {
  /// More than one only where the receiver's `batching` allows it.
  std::vector<Notification> batch;
  /// For a receiver that takes a list: it gets these, which may be only a part of the notifications.
  std::vector<Alert> alerts = {};
};

/// What a receiver needs to make one request.
struct Delivery {
  const ReceiverSettings& settings;
  Url url;
  Secret secret;
  std::span<const Notification> batch;
  std::span<const Alert> alerts;
  const Links& links;
  Time now;
  /// The receiver refused the rich form; send the simplest.
  bool plain = false;
  /// The receiver's clock less ours. Empty until a reply has shown it.
  std::optional<Duration> clock_offset = {};

  Message message() const { return compose(batch, links); }
  http::Request post(const Json& body) const { return http::post_request(url, "application/json", dump(body)); }
};

enum class Batching { none, digest, list };

/// A kind of receiver. To add one, write its file in receivers/, and name it here and in ReceiverType.
struct ReceiverKind {
  /// Null for email, which does not go over HTTP.
  http::Request (*build)(const Delivery&);
  /// For a service that needs two requests for some events. Both are repeated if either fails.
  std::optional<http::Request> (*build_second)(const Delivery&) = nullptr;
  Batching batching = Batching::none;
  /// The least time between two requests.
  Duration spacing{};
  int most_in_flight = 1;
  /// Each event may wake people, so of what has ended already it is told at most the end.
  bool pages = false;
  /// False for services that repeat alerts by their own rules.
  bool wants_reminders = true;
  /// How often open incidents must be sent again to stay open. Zero: never.
  Duration refresh{};
  /// It has an entry for each member of a group, and so hears of each that joins or leaves.
  bool lists_members = false;
  bool keeps_acknowledgements = false;
};

extern const ReceiverKind alertmanager_receiver, discord_receiver, email_receiver, ntfy_receiver, pagerduty_receiver,
    slack_receiver, teams_receiver, webhook_receiver;

const ReceiverKind& kind_of(ReceiverType type);

/// Reads the receiver's secrets and builds its requests.
Result<std::vector<http::Request>> build_delivery(const ReceiverSettings& settings, const Parcel& parcel,
                                                  const Links& links, Time now, bool plain = false,
                                                  std::optional<Duration> clock_offset = {});

/// `url` with another path. Its query stays, since that may hold a credential.
Url with_path(const Url& url, const std::string& path);

/// The `webhook-signature` header of Standard Webhooks.
std::string webhook_signature(const Secret& secret, const std::string& id, std::int64_t timestamp,
                              const std::string& body);

}  // namespace mcpcanary
