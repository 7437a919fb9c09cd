#include "daemon/watch/jwks_reader.hpp"

#include "base/crypto.hpp"

namespace mcpcanary {

std::string jwks_address_of(const Url& url) {
  const std::size_t query = url.text.find('?');
  const std::string address = without_trailing_slash(url.shown());
  return query == std::string::npos ? address : address + "#" + fingerprint(url.text.substr(query));
}

Task<> JwksReader::poll_on_schedule() {
  const auto turn = co_await polling_.acquire();
  co_await poll(true);
}

Task<> JwksReader::refresh_since(Instant since) {
  if (last_gave_no_keys_) co_return;
  const auto turn = co_await polling_.acquire();
  if (last_began_ >= since || retired_) co_return;
  // However many experiments ask, the issuer sees about one extra fetch a second.
  if (const auto wait = next_unscheduled_ - steady_now(); wait > 0s)
    co_await sleep_for(std::chrono::ceil<Duration>(wait));
  co_await poll(false);
  next_unscheduled_ = steady_now() + std::min<Duration>(binding_.interval, 1s);
}

Task<oauth::Outcome<std::vector<KeyList>>> JwksReader::fetch_until_sure(bool conditional) {
  constexpr std::size_t fetches_to_be_sure = 3;
  std::vector<KeyList> fetches;
  for (;;) {
    auto fetched = co_await binding_.client->fetch_keys(conditional && fetches.empty());
    if (!fetched) co_return tl::unexpected(std::move(fetched.error()));
    if (!*fetched) co_return std::vector<KeyList>();
    fetches.push_back((*fetched)->facts());
    const bool sure = !ledger_of(keys_, binding_.issuer).needs_confirmation(fetches.front());
    if (sure || fetches.size() == fetches_to_be_sure) co_return fetches;
    co_await sleep_for(std::min<Duration>(binding_.interval / 10, 150ms));
  }
}

Task<> JwksReader::poll(bool scheduled) {
  using Outcome = JwksPolled::Outcome;
  const Moment began = moment_now();
  auto fetches = co_await fetch_until_sure(scheduled);
  last_began_ = began.steady;
  const bool own_trouble =
      !fetches && (fetches.error().kind == oauth::Failure::Kind::overload || clock_.disturbed_since(began.steady));
  if (retired_ || own_trouble) co_return;

  JwksPolled polled{.issuer = binding_.issuer, .scheduled = scheduled, .began = began.wall};
  if (binding_.discovers) polled.discovered_address = jwks_address_of(binding_.client->discovered_jwks());
  if (!fetches) {
    polled.outcome = Outcome::failed;
    polled.detail = fetches.error().detail;
    polled.unreachable = fetches.error().unreachable;
  } else if (fetches->empty()) {
    polled.outcome = Outcome::not_offered;
    polled.detail = "the issuer's metadata answers HTTP 404, or no longer names a jwks_uri";
  } else {
    polled.fetches = std::move(*fetches);
  }
  last_gave_no_keys_ = polled.outcome != Outcome::fetched;
  observer_.observe(std::move(polled));
}

}  // namespace mcpcanary
