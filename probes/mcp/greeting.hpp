#pragma once

#include "probes/mcp/channel.hpp"
#include "probes/mcp/probe.hpp"

namespace mcpcanary::mcp {

struct Greeting {
  Era era;
  std::string revision;
  std::string server;
  bool offers_tools;
};

/// Greets in the pinned revision or, if that is empty, in the remembered era, detecting the era again when that fails.
Task<Attempt<Greeting>> greet(Channel& channel, std::string pinned, Memory& memory);

/// Sends a request with the metadata and headers that the modern revision asks for.
Task<Attempt<Json>> modern_request(Channel& channel, std::string method, Json params, Fields headers);

}  // namespace mcpcanary::mcp
