#include "daemon/watch/probe_binding.hpp"

namespace mcpcanary {

Task<mcp::Report> ProbeBinding::present(http::Client& http, Secret token, mcp::Plan plan, bool new_connection) const {
  http::SecretFields authorization;
  if (credential && !token.empty()) authorization.push_back(credential->header(token));
  std::unique_ptr<http::Connection> own;
  auto& connection = target->keep_alive && !new_connection ? continuity->connection : own;
  if (!connection) connection = std::make_unique<http::Connection>(http, *target->transport);
  co_return co_await mcp::probe(*connection, *reader, *target, continuity->memory, std::move(authorization), plan);
}

}  // namespace mcpcanary
