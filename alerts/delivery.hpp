#pragma once

#include "alerts/receiver.hpp"
#include "probes/http/client.hpp"

namespace mcpcanary {

struct DeliveryFailure {
  std::string detail;
  bool permanent = false;
  std::optional<Duration> retry_after;
  /// The receiver may have acted on it all the same.
  bool may_have_arrived = false;
  bool too_large = false;
};

struct Receipt {
  /// The receiver's clock less ours, if its reply shows that.
  std::optional<Duration> clock_offset;
  /// The addresses for which a mail server has not taken the message yet, though it has for others.
  std::vector<std::string> deferred = {};
};

using Delivered = Result<Receipt, DeliveryFailure>;

/// One try. It does not throw, since the queue must go on whatever happens.
Task<Delivered> deliver(http::Client& http, ReceiverSettings receiver, Parcel parcel, Links links,
                        std::optional<Duration> clock_offset = {});

}  // namespace mcpcanary
