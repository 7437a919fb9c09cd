#include "probes/mcp/probe.hpp"

#include <set>

#include "base/text.hpp"
#include "probes/mcp/greeting.hpp"

namespace mcpcanary::mcp {
namespace {

bool echoes(const std::string& name, const std::vector<Secret>& secrets) {
  constexpr std::size_t revealing = 12;
  return std::any_of(secrets.begin(), secrets.end(), [&](const Secret& secret) {
    return secret.reveal().size() >= revealing && contains(name, secret.reveal().substr(0, revealing));
  });
}

SharedTools tools_in(const std::vector<ReplyPointer>& pages, const std::vector<Secret>& secrets) {
  const auto reveals = [&](const ToolDigests::value_type& tool) { return echoes(tool.first, secrets); };
  if (pages.size() == 1) {
    const ToolDigests& only = pages.front()->tools->digests;
    if (std::none_of(only.begin(), only.end(), reveals)) return {pages.front(), &only};
  }
  const auto all = std::make_shared<ToolDigests>();
  for (const ReplyPointer& page : pages) {
    for (const auto& tool : page->tools->digests)
      (*all)[reveals(tool) ? scrub(tool.first, secrets) : tool.first] = tool.second;
  }
  return all;
}

/// One pass through the steps, in one MCP session.
class Conversation {
 public:
  Conversation(Channel& channel, const TargetSettings& target, Plan plan, Report& report)
      : channel_(channel), target_(target), plan_(plan), report_(report) {}

  Task<Attempt<void>> run(Memory& memory) {
    auto outcome = co_await open(memory);
    if (outcome && plan_.until >= Step::listing) {
      begin(Step::listing, Phase::listing);
      outcome = co_await list_tools(memory);
    }
    if (outcome && plan_.until >= Step::call && target_.call) {
      begin(Step::call, Phase::call);
      outcome = co_await call_tool();
    }
    end_step();
    if (!outcome) outcome.error().step = step_;
    co_return outcome;
  }

  bool lost_session(const Failure& failure) const {
    return greeted_ && !modern_ && channel_.has_session() && failure.response.status == 404;
  }

 private:
  /// What does not belong to a step: connecting, and the monitor's own work.
  double other_seconds() const {
    double total = *report_.own_seconds;
    for (const auto& [phase, seconds] : report_.timings) total += phase < Phase::greeting ? seconds : 0;
    return total;
  }

  void end_step() {
    const double other = other_seconds() - std::exchange(other_before_, other_seconds());
    const Instant now = steady_now();
    report_.timings[phase_] = std::max(0.0, in_seconds(now - std::exchange(step_started_, now)) - other);
  }

  void begin(Step step, Phase phase) {
    end_step();
    step_ = step;
    phase_ = phase;
  }

  Task<Attempt<void>> open(Memory& memory) {
    auto greeting = co_await greet(channel_, target_.protocol, memory);
    if (!greeting) co_return tl::unexpected(std::move(greeting.error()));
    greeted_ = true;
    modern_ = greeting->era == Era::modern;
    offers_tools_ = greeting->offers_tools;
    report_.protocol_version = greeting->revision;
    report_.server = scrub(greeting->server, report_.secrets, 80);
    if (modern_ || plan_.until == Step::greeting) co_return Attempt<void>();
    const int greeting_status = report_.http_status;
    auto notified = co_await channel_.notify("notifications/initialized");
    if (notified) report_.http_status = greeting_status;
    co_return notified;
  }

  Task<Attempt<Json>> ask(const std::string& method, Json params, Fields headers = {}) {
    if (modern_) return modern_request(channel_, method, std::move(params), std::move(headers));
    return channel_.request(method, std::move(params), {});
  }

  Task<Attempt<void>> list_tools(Memory& memory) {
    std::vector<ReplyPointer> pages;
    std::set<std::string> cursors;
    Json params = Json::object();
    for (bool more = offers_tools_ || target_.call || !target_.expect_tools.empty(); more;) {
      auto page = co_await ask("tools/list", params, Fields());
      if (!page && !offers_tools_ && page.error().code == method_not_found) break;
      if (!page) co_return tl::unexpected(std::move(page.error()));
      if (auto read = add_page(*page, pages); !read) co_return read;
      more = member(*page, "nextCursor").is_string();
      params["cursor"] = text_at(*page, "nextCursor");
      if (more && !cursors.insert(text_at(*page, "nextCursor")).second) {
        co_return failed(Failure::Kind::protocol, "the tool list repeats a page cursor");
      }
      if (cursors.size() >= limits::tool_pages) {
        co_return failed(Failure::Kind::protocol,
                         fmt::format("the tool list is longer than {} pages", limits::tool_pages));
      }
    }
    report_.tools = tools_in(pages, report_.secrets);
    std::erase_if(pages, [](const ReplyPointer& page) { return !page->reusable; });
    memory.tool_pages = std::move(pages);
    std::vector<std::string> missing = plan_.assertions ? target_.expect_tools : std::vector<std::string>();
    std::erase_if(missing, [&](const std::string& name) { return report_.tools->contains(name); });
    if (!missing.empty()) co_return failed(Failure::Kind::assertion, "it does not list the tool " + join_some(missing));
    co_return Attempt<void>();
  }

  Attempt<void> add_page(const Json& result, std::vector<ReplyPointer>& pages) {
    const ReplyPointer& reply = channel_.last_reply();
    if (!reply->tools) {
      auto failure = failed(Failure::Kind::protocol, "the result has no list of tools");
      failure.value().response.body = dump(result);
      return failure;
    }
    const ToolPage& page = *reply->tools;
    if (!page.problem.empty()) return failed(Failure::Kind::protocol, page.problem);
    if (const auto schema = page.header_schemas.find(target_.call ? target_.call->tool : "");
        schema != page.header_schemas.end()) {
      called_schema_ = schema->second;
    }
    // Of a page that is not worth keeping, only the digests may stay in memory.
    pages.push_back(reply->reusable ? reply : std::make_shared<Reply>(Reply{.tools = ToolPage{page.digests}}));
    std::size_t tools = 0;
    for (const ReplyPointer& each : pages) tools += each->tools->digests.size();
    if (tools > limits::tools)
      return failed(Failure::Kind::protocol, fmt::format("it lists more than {} tools", limits::tools));
    return {};
  }

  Task<Attempt<void>> call_tool() {
    constexpr int most_rounds = 5;
    Json params = Json::object();
    params["name"] = target_.call->tool;
    params["arguments"] = Json::parse(target_.call->arguments);
    auto headers = modern_ ? parameter_headers(called_schema_, params["arguments"]) : Fields();
    if (!headers) co_return failed(Failure::Kind::tool, "clients must discard the tool, because " + headers.error());
    headers->emplace_back("Mcp-Name", header_value(target_.call->tool));
    for (int round = 0; round < most_rounds; ++round) {
      auto result = co_await ask("tools/call", params, *headers);
      if (!result) {
        // A JSON-RPC error here, such as an unknown tool, is about the tool and not about the protocol.
        if (result.error().code && result.error().response.status == 0) result.error().kind = Failure::Kind::tool;
        co_return tl::unexpected(std::move(result.error()));
      }
      if (text_at(*result, "resultType") != "input_required") co_return check_result(*result);
      if (!member(*result, "inputRequests").empty() || !result->contains("requestState")) break;
      params["requestState"] = member(*result, "requestState");
    }
    co_return failed(Failure::Kind::tool, "the call is incomplete: the tool asks for input that a probe cannot give");
  }

  Attempt<void> check_result(const Json& result) const {
    const std::string type = text_at(result, "resultType");
    if (!type.empty() && type != "complete") return failed(Failure::Kind::protocol, "unknown resultType " + type);
    const std::string text = result_text(result);
    if (member(result, "isError") == true) return failed(Failure::Kind::tool, "the tool reported an error: " + text);
    if (plan_.assertions && !contains(text, target_.call->expect_text)) {
      // The result is not quoted: it is the server's data, and may be private.
      return failed(Failure::Kind::assertion,
                    fmt::format("the tool's result does not contain \"{}\"", target_.call->expect_text));
    }
    return {};
  }

  Channel& channel_;
  const TargetSettings& target_;
  Plan plan_;
  Report& report_;
  Step step_ = Step::greeting;
  Phase phase_ = Phase::greeting;
  Instant step_started_ = steady_now();
  double other_before_ = other_seconds();
  bool greeted_ = false;
  bool modern_ = false;
  bool offers_tools_ = false;
  Json called_schema_;
};

Result<http::Request> model_request(const TargetSettings& target, http::SecretFields authorization) {
  http::Request request;
  request.url = target.url;
  request.secret_headers = std::move(authorization);
  request.deadline = steady_now() + target.cadence.timeout;
  for (const auto& [name, source] : target.headers) {
    const auto value = source.read();
    if (!value) return fail("the monitor {}", value.error());
    request.secret_headers.emplace_back(name, *value);
  }
  return request;
}

}  // namespace

Task<Report> probe(http::Connection& connection, ReplyReader& reader, const TargetSettings& target, Memory& memory,
                   http::SecretFields authorization, Plan plan) {
  const Instant started = steady_now();
  Report report;
  auto model = model_request(target, std::move(authorization));
  if (!model) {
    report.failure = http_failure({.error = http::Error{http::Fault::not_sent, model.error()}}).value();
    co_return report;
  }
  report.secrets = model->secrets();
  if (memory.volume != Volume::small) model->seconds_given_way = report.own_seconds;
  // A session may expire at any time, so a probe that loses its own tries once more.
  for (int tries_left = 2; tries_left > 0; --tries_left) {
    Channel channel(connection, reader, *model, report);
    Conversation conversation(channel, target, plan, report);
    auto outcome = co_await conversation.run(memory);
    report.seconds = std::max(0.0, in_seconds(steady_now() - started) - *report.own_seconds);
    const bool try_again = !outcome && conversation.lost_session(outcome.error());
    report.failure = outcome ? std::nullopt : std::optional(std::move(outcome.error()));
    if (report.failure && report.failure->response.status != 0) report.http_status = report.failure->response.status;
    if (report.failure && !report.failure->response.url.empty() &&
        report.failure->response.url.shown() != target.url.shown()) {
      report.failure->address = report.failure->response.url.shown();
    }
    co_await channel.close();
    if (!try_again) break;
  }
  constexpr std::size_t large = 256 * limits::kibibyte;
  // A probe that ended early has not shown that the replies are small.
  if (report.bytes >= large || report.tools || memory.volume == Volume::unknown)
    memory.volume = report.bytes >= large ? Volume::large : Volume::small;
  if (!report.failure && plan.assertions && target.max_latency && report.seconds > in_seconds(*target.max_latency)) {
    const auto taken = in_words(from_unix(report.seconds).time_since_epoch());
    report.failure = failed(Failure::Kind::assertion, fmt::format("the probe took {}, more than the max_latency of {}",
                                                                  taken, in_words(*target.max_latency)))
                         .value();
    report.failure->step = Step::call;
  }
  co_return report;
}

}  // namespace mcpcanary::mcp
