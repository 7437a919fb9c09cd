#pragma once

#include <map>

#include "contract/contract.hpp"
#include "diagnosis/answer.hpp"
#include "diagnosis/tools.hpp"
#include "probes/clients/objections.hpp"
#include "probes/http/message.hpp"

namespace mcpcanary::mcp {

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
    /// `response` says that the server does not know the session which it has just begun.
    lost_session,
  };
  Kind kind = Kind::http;
  std::string detail;
  http::Response response;
  Step step = Step::greeting;
  /// The JSON-RPC error's code, if there was one.
  std::optional<int> code;
  /// Where the request went, if that was not the target's own address.
  std::string address;
  /// The request that failed, if its step does not imply it.
  std::string method;
  /// The tool or resource that failed or is missing, such as "tool search".
  std::string item;
  /// The server gave a result, which the official clients reject.
  bool rejected = false;
  /// It fails only while the client has the GET stream open.
  bool needs_stream = false;
};

struct Report {
  std::optional<Failure> failure;
  /// Empty until the greeting succeeds.
  std::string protocol_version;
  std::string server;
  int http_status = 0;
  /// In seconds, for the phases that were reached.
  std::map<Phase, double> timings;
  double seconds = 0;
  /// Spent in parsing, or in waiting for the monitor's other work, and left out of the other times.
  std::shared_ptr<double> own_seconds = std::make_shared<double>();
  /// About how much the replies held.
  std::size_t bytes = 0;
  std::optional<Validity> certificate;
  SharedTools tools;
  ToolFlaws flaws;
  /// To the replies of the last conversation, by only some of the official clients. They hold the server's raw text.
  clients::Objections objections;
  /// For a server with tools, if its other lists were asked for: how one of them failed, or nothing.
  std::optional<std::string> other_lists;
  std::optional<std::size_t> resources;
  std::optional<std::size_t> prompts;
  /// With `lists_offer`: the other lists in full, by their keys, and why one of them is missing.
  std::map<std::string, contract::Items> other_items;
  std::string offer_problem;
  /// Whether the conversation was in the era of 2026-07-28.
  bool modern = false;
  /// Whether the server gave it a session id.
  bool has_session = false;
  int lost_sessions = 0;
  /// How the server said so, the last time.
  std::string lost_session;
  /// Besides the one that `failure` may hold.
  int other_refusals = 0;
  Reach reach = Reach::internet;
  Peer peer;
  /// Whatever the server could have echoed.
  std::vector<Secret> secrets;

  /// Fit to show.
  std::string objections_in_words() const {
    return objections.empty() ? "" : scrub(objections.in_words(), secrets, limits::kibibyte);
  }
};

}  // namespace mcpcanary::mcp
