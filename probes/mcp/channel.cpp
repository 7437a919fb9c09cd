#include "probes/mcp/channel.hpp"

#include "base/text.hpp"
#include "probes/clients/messages.hpp"
#include "probes/clients/output_schema.hpp"

namespace mcpcanary::mcp {
namespace {

/// How long to wait for the end of a reply that has already said all that is needed.
constexpr Duration linger = 50ms;

clients::Objections objections_to_headers(const http::Response& reply) {
  clients::Objections objections;
  if (reply.status == 202) objections.add(clients::all, "the status is 202, which promises no result");
  if (const std::string type = reply.media_type(); type != "application/json" && !reply.is_event_stream()) {
    objections.add(clients::all, "Content-Type must be application/json or text/event-stream, and is " +
                                     (type.empty() ? "missing" : printable(type, 60)));
  }
  return objections;
}

}  // namespace

Channel::Channel(http::Connection& connection, ReplyReader& reader, http::Request model, Options options,
                 Report& report)
    : connection_(connection),
      reader_(reader),
      model_(std::move(model)),
      options_(std::move(options)),
      report_(report) {}

http::Request Channel::prepare(const std::string& method, const Fields& headers) const {
  http::Request request = model_;
  request.method = method;
  request.headers = headers;
  request.headers.emplace_back("Accept", method == "GET" ? "text/event-stream" : "application/json, text/event-stream");
  if (!revision_.empty()) request.headers.emplace_back("MCP-Protocol-Version", revision_);
  if (has_session()) request.headers.emplace_back("Mcp-Session-Id", session_);
  if (options_.returns_cookies) cookies_.add_to(request);
  return request;
}

Task<Attempt<std::unique_ptr<http::Transfer>>> Channel::start(http::Request request) {
  auto transfer = co_await connection_.open(std::move(request));
  http::Response& response = transfer->response();
  report_.http_status = response.status;
  if (response.status != 0) report_.reach = response.reach;
  if (report_.peer.address.empty()) report_.peer = response.peer;
  cookies_.take_from(response);
  for (Secret& value : cookies_.secrets()) {
    if (!has(report_.secrets, value)) report_.secrets.push_back(std::move(value));
  }
  if (response.certificate) report_.certificate = response.certificate;
  if (response.timings.connect > 0) {
    report_.timings[Phase::dns] += response.timings.dns;
    report_.timings[Phase::connect] += response.timings.connect;
    if (response.timings.tls > 0) report_.timings[Phase::tls] += response.timings.tls;
  }
  // Some servers allocate a session even for a request that they refuse.
  const bool accepted = response.status / 100 == 2;
  const std::string session = response.header("mcp-session-id");
  if (!has_session() && !has_control_characters(session)) session_ = session;
  if (response.status != 0 && !response.too_many_redirects) model_.url = response.url;
  if (accepted) co_return transfer;

  // The status decides; a body that stalls or overflows does not change that.
  co_await transfer->end_within(1s);
  if (response.status != 0) response.error.reset();
  co_return http_failure(std::move(response));
}

Task<Attempt<std::unique_ptr<http::Transfer>>> Channel::post(const Json& message, const Fields& headers) {
  http::Request request = prepare("POST", headers);
  request.headers.emplace_back("Content-Type", "application/json");
  request.body = dump(message);
  return start(std::move(request));
}

Task<Attempt<void>> Channel::post_only(Json message) {
  const Fields no_headers;
  const auto transfer = co_await post(message, no_headers);
  if (!transfer) co_return tl::unexpected(transfer.error());
  co_await (*transfer)->end_within(linger);
  co_return Attempt<void>();
}

Task<Attempt<void>> Channel::notify(std::string method) {
  return post_only({{"jsonrpc", "2.0"}, {"method", std::move(method)}});
}

Task<Attempt<Json>> Channel::request(std::string method, Json params, Fields headers) {
  const int id = ++last_id_;
  listing_ = method == "tools/list";
  Json message = Json::object();
  message["jsonrpc"] = "2.0";
  message["id"] = id;
  message["method"] = method;
  message["params"] = std::move(params);
  to_transport_ = {};
  auto result = co_await exchange(std::move(message), id, std::move(headers));
  if (!result || !options_.strict) co_return result;
  clients::Objections objections = std::move(to_transport_);
  const bool modern = revision_ == modern_revision;
  // Neither of these is a flawed answer to the request. The caller says what each is instead.
  const bool asks_for_input = modern && text_at(*result, "resultType") == "input_required";
  const bool no_greeting =
      method == "initialize" && !result->contains("protocolVersion") && !result->contains("serverInfo");
  if (!asks_for_input && !no_greeting)
    objections.add(clients::objections_to(*result, clients::result_shape(method, modern)));
  if (auto accepted = note_objections(objections, method); !accepted)
    co_return tl::unexpected(std::move(accepted.error()));
  co_return result;
}

Attempt<void> Channel::note_objections(const clients::Objections& objections, const std::string& method) {
  if (objections.empty() || !options_.strict) return {};
  const clients::Objections of_era = revision_ == modern_revision ? objections.in_modern_era() : objections;
  clients::Objections so_far = report_.objections;
  so_far.add(of_era, "in the reply to " + method + ", ");
  if (!so_far.stop_most_users()) {
    report_.objections = std::move(so_far);
    return {};
  }
  auto failure = failed(Failure::Kind::protocol, "the official clients reject it, since " + so_far.reasons());
  failure.value().rejected = true;
  return failure;
}

Task<Attempt<void>> Channel::check_output(Json schema, Json result) {
  if (!options_.strict) co_return Attempt<void>();
  const Instant began = steady_now();
  std::function<clients::Objections()> job = [schema = std::move(schema), result = std::move(result)] {
    return clients::objections_to_output(schema, result);
  };
  const auto objections = co_await reader_.work_out(std::move(job));
  add_own_time(began);
  co_return note_objections(objections, "tools/call");
}

Attempt<Json> Channel::result_in(const Json& response) {
  to_transport_.add(clients::objections_to(response, clients::response_shape()));
  return result_of(response);
}

Task<Attempt<Json>> Channel::exchange(Json message, int id, Fields headers) {
  auto transfer = co_await post(message, headers);
  if (!transfer) co_return tl::unexpected(std::move(transfer.error()));
  if (legacy_stream_) {
    co_await (*transfer)->end_within(linger);
    co_return co_await read_event_reply(*legacy_stream_, id);
  }
  to_transport_ = objections_to_headers((*transfer)->response());
  if (!(*transfer)->response().is_event_stream()) co_return co_await read_json_reply(**transfer, id);
  Stream stream;
  stream.transfer = std::move(*transfer);
  auto reply = co_await read_event_reply(stream, id);
  co_await stream.transfer->end_within(linger);
  co_return reply;
}

void Channel::add_own_time(Instant began) {
  const auto taken = steady_now() - began;
  model_.deadline += taken;
  *report_.own_seconds += in_seconds(taken);
}

Task<Result<ReplyPointer>> Channel::parse(std::string text, int id) {
  const Instant began = steady_now();
  report_.bytes += text.size();
  std::optional<Listing> listing;
  if (listing_) listing = {id, revision_ == modern_revision, options_.called_tool};
  if (listing_ && options_.needs_definitions && report_.bytes <= limits::contract_bytes)
    listing->definitions = contract::Definition::needed;
  auto reply = co_await reader_.read(std::move(text), std::move(listing));
  if (reply) last_reply_ = *reply;
  add_own_time(began);
  co_return reply;
}

Task<Attempt<Json>> Channel::read_json_reply(http::Transfer& transfer, int id) {
  constexpr std::size_t most_quoted = 16 * limits::kibibyte;
  co_await transfer.end();
  http::Response& response = transfer.response();
  if (response.error) {
    report_.bytes += transfer.dropped() ? limits::reply_bytes : response.body.size();
    co_return http_failure(std::move(response));
  }
  std::string body = std::exchange(response.body, response.body.substr(0, most_quoted));
  const auto reply = co_await parse(std::move(body), id);
  for (std::size_t nth = 0; reply && nth < (*reply)->messages.size(); ++nth) {
    if (is_response_to((*reply)->messages[nth], id)) co_return result_in((*reply)->messages[nth]);
  }
  std::string problem = reply ? "is not a JSON-RPC response with the request's id" : reply.error();
  if (response.is_web_page()) problem = "is a web page, not JSON";
  if (response.body.empty()) problem = "is empty";
  auto failure = failed(Failure::Kind::protocol, "the reply " + problem);
  failure.value().response = response;
  co_return failure;
}

Task<std::optional<SseEvent>> Channel::next_event(Stream& stream) {
  for (;;) {
    stream.read_arrivals();
    if (!stream.events.empty()) break;
    if (stream.transfer->done()) co_return std::nullopt;
    co_await stream.transfer->progress();
  }
  SseEvent event = std::move(stream.events.front());
  stream.events.pop_front();
  co_return event;
}

Task<Attempt<Json>> Channel::read_event_reply(Stream& stream, int id) {
  constexpr int most_answers = 20;
  std::string problem = "the event stream ended without a response";
  for (int answers = 0;;) {
    auto event = co_await next_event(stream);
    if (!event) {
      report_.bytes += stream.transfer->dropped() ? limits::reply_bytes : 0;
      const http::Response ended = stream.transfer->response();
      const bool resumed = co_await resume(stream);
      if (resumed) continue;
      if (ended.error) co_return http_failure(ended);
      co_return failed(Failure::Kind::protocol, problem);
    }
    if (event->type != "message") continue;
    const auto reply = co_await parse(std::move(event->data), id);
    // The TypeScript clients skip an event that they cannot read, such as a gateway's "ping".
    if (!reply) {
      problem = "an event in the reply " + reply.error();
      to_transport_.add(clients::python | clients::go, "an event " + reply.error());
      continue;
    }
    for (const Json& message : (*reply)->messages) {
      if (is_response_to(message, id)) co_return result_in(message);
      Json answer = answer_to_server(message);
      if (!answer.is_null() && ++answers <= most_answers) co_await post_only(std::move(answer));
    }
  }
}

Task<bool> Channel::resume(Stream& stream) {
  const Duration delay = std::max<Duration>(stream.parser.retry().value_or(0ms), 50ms);
  const auto& error = stream.transfer->response().error;
  if (legacy_stream_ || revision_ == modern_revision || stream.parser.last_id().empty() ||
      (error && error->over_limit) || stream.transfer->dropped() || steady_now() + delay >= model_.deadline) {
    co_return false;
  }
  co_await sleep_for(delay);
  Fields headers;
  headers.emplace_back("Last-Event-ID", stream.parser.last_id());
  auto transfer = co_await start(prepare("GET", headers));
  if (!transfer || !(*transfer)->response().is_event_stream()) co_return false;
  stream.transfer = std::move(*transfer);
  stream.parser.restart();
  co_return true;
}

Task<> Channel::open_stream(bool aside) {
  const Instant began = steady_now();
  const Fields no_headers;
  open_stream_ = co_await connection_.open_stream(prepare("GET", no_headers), aside);
  // Clients do not wait for it.
  add_own_time(began);
}

Task<Attempt<void>> Channel::open_legacy_stream() {
  const Fields no_headers;
  auto transfer = co_await start(prepare("GET", no_headers));
  if (!transfer) co_return tl::unexpected(transfer.error());
  if (!(*transfer)->response().is_event_stream()) {
    auto failure = failed(Failure::Kind::protocol, "the reply is not an event stream");
    failure.value().response = (*transfer)->response();
    co_return failure;
  }
  Stream stream;
  stream.transfer = std::move(*transfer);
  // A server that has moved on to Streamable HTTP may accept the GET and stay silent. Time is kept to find that out.
  const Instant give_up = steady_now() + (model_.deadline - steady_now()) / 3;
  while (stream.events.empty() && !stream.transfer->done() && steady_now() < give_up) {
    co_await stream.transfer->body_within(std::chrono::ceil<Duration>(give_up - steady_now()));
    stream.read_arrivals();
  }
  std::optional<SseEvent> first;
  if (!stream.events.empty() || stream.transfer->done()) first = co_await next_event(stream);
  if (!first && stream.transfer->response().error) co_return http_failure(stream.transfer->response());
  if (!first || first->type != "endpoint") {
    co_return failed(Failure::Kind::protocol, "the event stream does not start with an endpoint");
  }
  const auto endpoint = model_.url.resolve(std::string(trim(first->data)));
  if (!endpoint || endpoint->origin != model_.url.origin) {
    co_return failed(Failure::Kind::protocol,
                     "the event stream names an endpoint on another origin, which would receive the token");
  }
  model_.url = *endpoint;
  legacy_stream_ = std::move(stream);
  co_return Attempt<void>();
}

Task<> Channel::close() {
  legacy_stream_.reset();
  open_stream_.reset();
  if (!has_session()) co_return;
  // A legacy server refuses a DELETE that names the modern revision, and keeps the session.
  if (revision_ == modern_revision) revision_.clear();
  const Fields no_headers;
  http::Request request = prepare("DELETE", no_headers);
  request.deadline = steady_now() + 2s;
  session_.clear();
  co_await connection_.send(std::move(request));
}

}  // namespace mcpcanary::mcp
