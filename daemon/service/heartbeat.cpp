#include "daemon/service/heartbeat.hpp"

#include <spdlog/spdlog.h>

#include "daemon/watch/schedule.hpp"
#include "probes/http/connection.hpp"

namespace mcpcanary {

void Heartbeat::configure(const Settings& settings) {
  url_ = settings.heartbeat_url;
  transport_ = settings.heartbeat_transport;
  interval_ = settings.heartbeat_interval;
  due_ = ticker_.is_set() ? std::min(due_, steady_now() + interval_) : steady_now();
  if (!url_.is_set()) return ticker_.cancel();
  // Looking more often than it pings keeps a probe that ends a moment late from costing a whole beat.
  ticker_.repeat(std::min<Duration>(interval_ / 4, 1s), [this] {
    if (steady_now() < due_ || probes_completed_() == reported_ || std::exchange(pinging_, true)) return;
    due_ = next_on_grid(due_, interval_, steady_now());
    reported_ = probes_completed_();
    http_.loop().spawn(ping());
  });
}

Task<> Heartbeat::ping() {
  const ClearOnExit busy(pinging_);
  const auto url = url_.read().and_then([](const Secret& text) { return Url::parse(std::string(text.reveal())); });
  std::string problem = url ? "" : url.error();
  if (url) {
    http::Request request;
    request.url = *url;
    request.deadline = steady_now() + 10s;
    const auto response = co_await http::fetch(http_, transport_, request);
    const std::vector<Secret> secrets = {Secret(url->text), Secret(url->path)};
    if (!response.ok()) problem = response.describe(secrets);
  }
  if (std::exchange(failing_, !problem.empty()) == !problem.empty()) co_return;
  failing_ ? spdlog::warn("the heartbeat fails: {}", problem) : spdlog::info("the heartbeat works again");
}

}  // namespace mcpcanary
