#include "daemon/watch/probe_binding.hpp"

namespace mcpcanary {

http::SecretFields TokenSource::authorization(const Secret& token) const {
  return credential && !token.empty() ? http::SecretFields{credential->header(token)} : http::SecretFields();
}

Task<mcp::Report> ProbeBinding::present(http::Client& http, Secret token, mcp::Plan plan, bool new_connection) const {
  std::shared_ptr<http::Connection> own;
  auto& connection = target->keep_alive && !new_connection ? kept_connection : own;
  if (!connection) connection = std::make_shared<http::Connection>(http, *target->transport);
  auto report = co_await mcp::probe(*connection, *reader, *target, continuity->memory, authorization(token), plan);
  count_requests(*connection);
  co_return report;
}

void ProbeBinding::count_requests(http::Connection& connection) const {
  const auto [requests, refused] = connection.take_counts();
  if (own_requests) own_requests->add(requests, refused, steady_now());
}

std::vector<Secret> ProbeBinding::secrets() const {
  std::vector<Secret> all;
  for (const auto& header : target->headers) all.push_back(header.second.read().value_or(Secret()));
  if (!slot) return all;
  for (const auto& token : slot->held.all()) all.push_back(token->value);
  return all;
}

bool ProbeBinding::would_only_be_refused() const {
  return supply && continuity->refused_without_token && !supply->presentable(*slot) &&
         refusals->refused_since(steady_now() - target->cadence.interval * 7 / 2) &&
         supply->witnesses(*slot, target->url).empty();
}

void ProbeBinding::count_refusals(const mcp::Report& report, const Answer& answer) const {
  for (int nth = report.other_refusals + (answer.counts_toward_a_ban() ? 1 : 0); nth > 0; --nth)
    refusals->spend(target->cadence.interval, steady_now());
}

}  // namespace mcpcanary
