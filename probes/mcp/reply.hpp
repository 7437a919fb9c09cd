#pragma once

#include <memory>

#include "base/json.hpp"
#include "contract/tools.hpp"
#include "probes/clients/objections.hpp"

namespace mcpcanary::mcp {

/// A request for a page of tools.
struct Listing {
  int id = 0;
  /// Whether the rules of 2026-07-28 apply.
  bool modern = false;
  /// The tool that the probe is going to call, if any.
  std::string called = {};
  contract::Definition definitions = contract::Definition::wanted;
};

/// What a probe needs of one page of a tool list.
struct ToolPage {
  ToolDigests digests;
  /// The definition of the tool that is to be called. Null if it is not on this page.
  Json called = nullptr;
  /// Why no client could use the page.
  std::string problem = {};
  ToolFlaws flaws = {};
  /// Those that do not stop most users.
  clients::Objections objections = {};
};

/// A body or an event, parsed.
struct Reply {
  /// Revision 2025-03-26 lets a server send several at once.
  Json::array_t messages;
  /// If a response lists tools, they are here, and its own list is left empty.
  std::optional<ToolPage> tools;
  /// It is small enough to keep, for when the same text comes again.
  bool reusable = false;
};

/// With `listing`, the response to that request is read as a page of tools. No I/O.
Result<Reply> parse_reply(std::string_view text, const std::optional<Listing>& listing);

}  // namespace mcpcanary::mcp
