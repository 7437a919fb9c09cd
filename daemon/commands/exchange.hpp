#pragma once

#include "probes/http/message.hpp"

namespace mcpcanary::commands {

/// A request and its reply for `check --verbose`, with secrets removed.
std::string describe_exchange(const http::Request& request, const http::Response& response);

}  // namespace mcpcanary::commands
