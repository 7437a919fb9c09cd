#include "alerts/delivery.hpp"

#include <spdlog/spdlog.h>

#include "alerts/receivers/email.hpp"
#include "probes/http/connection.hpp"
#include "probes/mail/smtp.hpp"

namespace mcpcanary {
namespace {

constexpr Duration delivery_timeout = 15s;

Result<mail::Submission> submission_for(const ReceiverSettings& receiver, std::string text) {
  const auto server = receiver.url.read().and_then([](const Secret& address) {
    return Url::parse_smtp(std::string(address.reveal())).map_error([](const std::string& error) {
      return "its url " + error;
    });
  });
  const auto password = receiver.secret.read();
  if (!server || !password) return fail("{}", server ? password.error() : server.error());
  mail::Submission submission{*server, receiver.transport, receiver.username,   *password, receiver.from.address,
                              {},      std::move(text),    2 * delivery_timeout};
  for (const Mailbox& recipient : receiver.to) submission.to.push_back(recipient.address);
  return submission;
}

Task<Delivered> deliver_email(const ReceiverSettings& receiver, const Parcel& parcel, const Links& links) {
  auto submission = submission_for(receiver, email_text(receiver, parcel.batch, links, wall_now()));
  if (!submission) co_return tl::unexpected(DeliveryFailure{submission.error()});
  const auto refused = co_await mail::submit(std::move(*submission));
  if (!refused) co_return tl::unexpected(DeliveryFailure{refused.error().detail, refused.error().permanent});
  Receipt receipt;
  for (const auto& [address, refusal] : *refused) {
    spdlog::log(refusal.permanent ? spdlog::level::err : spdlog::level::warn, "receiver {}: for {}, {}", receiver.name,
                address, refusal.detail);
    if (!refusal.permanent) receipt.deferred.push_back(address);
  }
  co_return receipt;
}

DeliveryFailure failure_in(const http::Response& response, const http::Request& request) {
  return {.detail = response.describe(request.secrets()),
          .permanent = !response.transient(),
          .retry_after = response.retry_after(wall_now()),
          .may_have_arrived =
              response.status >= 500 || (response.status == 0 && response.error && response.error->request_sent),
          .too_large = response.status == 413};
}

Task<Delivered> deliver_requests(http::Client& http, const ReceiverSettings& receiver, const Parcel& parcel,
                                 const Links& links, std::optional<Duration> clock_offset, bool plain) {
  auto requests = build_delivery(receiver, parcel, links, wall_now(), plain, clock_offset);
  if (!requests) co_return tl::unexpected(DeliveryFailure{requests.error()});
  Receipt receipt;
  for (http::Request& request : *requests) {
    request.deadline = steady_now() + delivery_timeout;
    const auto response = co_await http::fetch(http, receiver.transport, request);
    const bool is_chat = kind_of(receiver.type).batching == Batching::digest;
    if (is_chat && !plain && (response.status == 400 || response.status == 413))
      co_return co_await deliver_requests(http, receiver, parcel, links, clock_offset, true);
    // Once the status is in, a body that breaks off does not undo the delivery.
    if (response.status / 100 != 2) co_return tl::unexpected(failure_in(response, request));
    if (const auto date = response.date()) receipt.clock_offset = *date - wall_now();
  }
  co_return receipt;
}

}  // namespace

Task<Delivered> deliver(http::Client& http, ReceiverSettings receiver, Parcel parcel, Links links,
                        std::optional<Duration> clock_offset) {
  try {
    if (receiver.type == ReceiverType::email) co_return co_await deliver_email(receiver, parcel, links);
    co_return co_await deliver_requests(http, receiver, parcel, links, clock_offset, false);
  } catch (const std::exception& error) {
    co_return tl::unexpected(
        DeliveryFailure{.detail = fmt::format("the monitor failed: {}", error.what()), .may_have_arrived = true});
  }
}

}  // namespace mcpcanary
