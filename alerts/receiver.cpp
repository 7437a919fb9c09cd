#include "alerts/receiver.hpp"

#include "base/text.hpp"

namespace mcpcanary {

const ReceiverKind& kind_of(ReceiverType type) {
  switch (type) {
    case ReceiverType::slack:
      return slack_receiver;
    case ReceiverType::alertmanager:
      return alertmanager_receiver;
    case ReceiverType::pagerduty:
      return pagerduty_receiver;
    case ReceiverType::teams:
      return teams_receiver;
    case ReceiverType::discord:
      return discord_receiver;
    case ReceiverType::ntfy:
      return ntfy_receiver;
    case ReceiverType::email:
      return email_receiver;
    case ReceiverType::webhook:
      break;
  }
  return webhook_receiver;
}

Url with_path(const Url& url, const std::string& path) {
  const std::size_t query = url.text.find('?');
  return url.resolve(query == std::string::npos ? path : path + url.text.substr(query)).value_or(url);
}

Result<std::vector<http::Request>> build_delivery(const ReceiverSettings& settings, const Parcel& parcel,
                                                  const Links& links, Time now, bool plain,
                                                  std::optional<Duration> clock_offset) {
  const auto address = settings.url.read();
  const auto secret = settings.secret.read();
  const auto token = settings.token.read();
  for (const auto* read : {&address, &secret, &token}) {
    if (!*read) return fail("{}", read->error());
  }
  const auto url = Url::parse(std::string(address->reveal()));
  if (!url) return fail("its url {}", url.error());
  if (!url->is_private() && !settings.transport.allow_insecure_http)
    return fail("its url is plain http; see allow_insecure_http");

  const ReceiverKind& kind = kind_of(settings.type);
  const Delivery delivery{settings, *url, *secret, parcel.batch, parcel.alerts, links, now, plain, clock_offset};
  std::vector requests = {kind.build(delivery)};
  if (auto second = kind.build_second != nullptr ? kind.build_second(delivery) : std::nullopt)
    requests.push_back(std::move(*second));
  for (http::Request& request : requests) {
    if (!token->empty())
      request.secret_headers.emplace_back("Authorization", Secret(std::string("Bearer ").append(token->reveal())));
    request.other_secrets = {*address, Secret(url->path), *secret};
    for (const std::string& part : split(url->text.substr(std::min(url->text.find('?'), url->text.size())), "?&=")) {
      if (part.size() >= 12) request.other_secrets.emplace_back(part);
    }
    request.reply_limit = limits::mebibyte;
  }
  return requests;
}

}  // namespace mcpcanary
