#pragma once

#include <deque>

#include "probes/http/connection.hpp"
#include "probes/http/cookies.hpp"
#include "probes/mcp/messages.hpp"
#include "probes/mcp/reply_reader.hpp"
#include "probes/mcp/sse.hpp"

namespace mcpcanary::mcp {

/// Carries JSON-RPC messages to one server and back, over Streamable HTTP or the older HTTP+SSE.
class Channel {
 public:
  struct Options {
    /// Whether a result that the official clients reject is a failure.
    bool strict = false;
    /// The TypeScript clients return none.
    bool returns_cookies = false;
    /// As in `Listing`.
    std::string called_tool = {};
    /// Whether every tool's definition must be kept, even if the process holds many already.
    bool needs_definitions = false;
  };

  /// Every request starts as a copy of `model`, with its URL, headers and deadline. What is learnt about the
  /// connection goes into `report`.
  Channel(http::Connection& connection, ReplyReader& reader, http::Request model, Options options, Report& report);

  /// Gives the response's result. That of tools/list comes without its tools, which are in `last_reply`.
  Task<Attempt<Json>> request(std::string method, Json params, Fields headers);
  Task<Attempt<void>> notify(std::string method);
  /// Fails if clients reject a tool's result for the sake of its `outputSchema`.
  Task<Attempt<void>> check_output(Json schema, Json result);
  /// Takes in what clients object to in the reply to `method`, and fails once that stops most users.
  Attempt<void> note_objections(const clients::Objections& objections, const std::string& method);
  /// Opens the GET stream as clients do, and like them ignores what becomes of it. `aside` is as in `open_stream`.
  Task<> open_stream(bool aside);
  /// Switches to HTTP+SSE: opens the stream and waits to be told where to post.
  Task<Attempt<void>> open_legacy_stream();
  /// Ends the session, if there is one, even after the deadline.
  Task<> close();

  /// Time that has passed since `began` does not count against the server.
  void add_own_time(Instant began);

  /// Sent as MCP-Protocol-Version from now on; empty for no header.
  void set_revision(std::string revision) { revision_ = std::move(revision); }
  const std::string& revision() const { return revision_; }
  const ReplyPointer& last_reply() const { return last_reply_; }
  const std::string& session() const { return session_; }
  void set_session(std::string session) { session_ = std::move(session); }
  bool has_session() const { return !session_.empty(); }
  bool has_stream() const { return open_stream_ != nullptr; }
  bool has_returned_cookies() const { return options_.returns_cookies && !cookies_.empty(); }
  /// Whether the server keeps state for this conversation, in either transport.
  bool is_stateful() const { return has_session() || legacy_stream_; }
  /// For every request from now on.
  void send_at_most_once() { model_.at_most_once = true; }
  void reconnect() { connection_.renew(); }

 private:
  struct Stream {
    std::unique_ptr<http::Transfer> transfer;
    SseParser parser;
    std::deque<SseEvent> events;

    void read_arrivals() {
      if (transfer->dropped()) parser.restart();
      for (auto& event : parser.feed(transfer->take_body())) events.push_back(std::move(event));
    }
  };

  http::Request prepare(const std::string& method, const Fields& headers) const;
  Task<Attempt<std::unique_ptr<http::Transfer>>> start(http::Request request);
  Task<Attempt<std::unique_ptr<http::Transfer>>> post(const Json& message, const Fields& headers);
  Task<Attempt<void>> post_only(Json message);
  static Task<std::optional<SseEvent>> next_event(Stream& stream);
  Task<Attempt<Json>> exchange(Json message, int id, Fields headers);
  Attempt<Json> result_in(const Json& response);
  Task<Attempt<Json>> read_event_reply(Stream& stream, int id);
  Task<Result<ReplyPointer>> parse(std::string text, int id);
  Task<Attempt<Json>> read_json_reply(http::Transfer& transfer, int id);
  Task<bool> resume(Stream& stream);

  http::Connection& connection_;
  ReplyReader& reader_;
  http::Request model_;
  Options options_;
  Report& report_;
  std::string revision_;
  std::string session_;
  http::CookieJar cookies_;
  int last_id_ = 0;
  bool listing_ = false;
  ReplyPointer last_reply_;
  /// To how the reply that is being read has come.
  clients::Objections to_transport_;
  std::optional<Stream> legacy_stream_;
  std::unique_ptr<http::Transfer> open_stream_;
};

}  // namespace mcpcanary::mcp
