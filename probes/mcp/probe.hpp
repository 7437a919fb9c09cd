#pragma once

#include "config/settings.hpp"
#include "probes/http/connection.hpp"
#include "probes/mcp/reply_reader.hpp"
#include "probes/mcp/report.hpp"

namespace mcpcanary::mcp {

/// Which greeting a server understands.
enum class Era { unknown, modern, streamable, sse };

/// How much a server sends in one probe.
enum class Volume { unknown, small, large };

/// What is remembered about a server between probes.
struct Memory {
  Era era = Era::unknown;
  Instant detected_at;
  Volume volume = Volume::unknown;
  /// The pages of its last tool list, which need no parsing for as long as they are held.
  std::vector<ReplyPointer> tool_pages;
};

struct Plan {
  /// The last step to take. Without a configured call, `call` ends after the listing.
  Step until = Step::call;
  /// Whether to apply expect_tools, expect_text and max_latency.
  bool assertions = true;
};

/// Greets the server, lists its tools, makes the configured call and closes the session.
/// The arguments passed by reference must outlive the task.
Task<Report> probe(http::Connection& connection, ReplyReader& reader, const TargetSettings& target, Memory& memory,
                   http::SecretFields authorization, Plan plan);

}  // namespace mcpcanary::mcp
