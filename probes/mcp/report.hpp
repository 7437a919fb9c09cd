#pragma once

#include <map>

#include "base/enum.hpp"
#include "probes/http/message.hpp"

namespace mcpcanary::mcp {

BOOST_DEFINE_ENUM_CLASS(Step, greeting, listing, call)
BOOST_DEFINE_ENUM_CLASS(Phase, dns, connect, tls, greeting, listing, call)

/// Where and how a probe failed. `detail` and `response` hold the server's raw text.
struct Failure {
  enum class Kind {
    /// `response` is a network error or a status outside 2xx.
    http,
    /// `response.body` is a JSON-RPC error, or whatever came instead of a result.
    protocol,
    tool,
    assertion,
  };
  Kind kind = Kind::http;
  std::string detail;
  http::Response response;
  Step step = Step::greeting;
  /// The JSON-RPC error's code, if there was one.
  std::optional<int> code;
};

/// Digests of a tool's definition that ignore the order of its members.
struct ToolDigest {
  std::uint64_t schemas = 0;
  std::uint64_t description = 0;
  bool operator==(const ToolDigest&) const = default;
};
/// By name.
using ToolDigests = std::map<std::string, ToolDigest>;

struct Report {
  std::optional<Failure> failure;
  /// Empty until the greeting succeeds.
  std::string protocol_version;
  std::string server;
  int http_status = 0;
  /// In seconds, for the phases that were reached.
  std::map<Phase, double> timings;
  double seconds = 0;
  std::optional<Time> certificate_expiry;
  std::optional<ToolDigests> tools;
  /// Whatever the server could have echoed.
  std::vector<Secret> secrets;
};

}  // namespace mcpcanary::mcp
