#pragma once

#include "config/cause.hpp"
#include "probes/diagnosis/reason.hpp"
#include "probes/mcp/report.hpp"

namespace mcpcanary {

/// How a server answered one probe, with its text made safe to show.
struct Answer {
  /// What the failure would be called if nothing were known about the token; empty for a success.
  std::optional<Cause> failure;
  int status = 0;
  std::optional<Reason> reason;
  bool blames_algorithm = false;
  mcp::Step step = mcp::Step::greeting;
  /// The reply's Date header.
  std::optional<Time> server_time;
  std::string detail;
  bool unreachable = false;
  /// The monitor could not make the request, so this says nothing about the server.
  bool overload = false;

  bool refused() const { return failure == Cause::auth_rejected; }
  bool server_error() const { return failure == Cause::http_error && status >= 500; }
  /// Whether the token got through, whatever was then found wanting.
  bool accepted() const { return !failure || failure == Cause::assertion_failed; }
  /// Whether the token could be to blame.
  bool suspect() const { return refused() || server_error() || failure == Cause::tool_failure; }
};

Answer read_answer(const mcp::Report& report);

}  // namespace mcpcanary
