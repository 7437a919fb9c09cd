#pragma once

#include "base/async.hpp"
#include "probes/oauth/token.hpp"
#include "probes/refusal/answer.hpp"

namespace mcpcanary {

struct ForgeryTrial {
  Enforcement outcome = Enforcement::no_evidence;
  Answer answer;
  /// The answer to the good token, if one was needed to tell.
  std::optional<Answer> control;
  mcp::Report report;
};

/// Asks a server for its tools with a token, or without one if it is empty.
using ListTools = std::function<Task<mcp::Report>(Secret token)>;

/// Presents a token that the server must refuse, for the daemon and `mcpcanary audit` alike. `good` is the control,
/// and may be null for a target that has no token. It must outlive the task.
Task<ForgeryTrial> try_forgery(ListTools list_tools, Secret forged, const oauth::Token* good);

}  // namespace mcpcanary
