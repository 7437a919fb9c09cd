#include "probes/mcp/conversation.hpp"

#include "base/text.hpp"

namespace mcpcanary::mcp {
namespace {

bool echoes(const std::string& name, const std::vector<Secret>& secrets) {
  constexpr std::size_t revealing = 12;
  // The whole test is too dear for every name in every probe, so it is kept for those that do not read like words.
  const auto is_odd = [](unsigned char letter) { return std::isdigit(letter) != 0 || std::isupper(letter) != 0; };
  if (std::count_if(name.begin(), name.end(), is_odd) >= 8 && quotes_secret(name, secrets)) return true;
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

void add_flaws(const ToolFlaws& of_page, Report& report) {
  const auto add = [&](const auto& from, auto& to) {
    for (const auto& [tool, why] : from)
      to[echoes(tool, report.secrets) ? scrub(tool, report.secrets) : tool] = scrub(why, report.secrets);
  };
  add(of_page.fatal, report.flaws.fatal);
  add(of_page.dropped, report.flaws.dropped);
}

tl::unexpected<Failure> lacks_list(const Json& result, const std::string& noun) {
  auto failure = failed(Failure::Kind::protocol, "the result has no list of " + noun + "s");
  failure.value().response.body = dump(result);
  return failure;
}

tl::unexpected<Failure> lacks_items(const std::string& noun, const std::vector<std::string>& missing) {
  auto failure = failed(Failure::Kind::assertion, fmt::format("it does not list the {} {}", noun, join_some(missing)));
  failure.value().item = noun + " " + missing.front();
  return failure;
}

/// A list that is not asked for with the right scope, or at the right pace, says nothing about what users get.
bool shows_a_broken_list(const Failure& failure) {
  const http::Response& response = failure.response;
  const bool overload = response.error && response.error->fault == http::Fault::overload;
  return failure.code != method_not_found && !has(std::array{401, 403, 429}, response.status) && !overload;
}

}  // namespace

Task<Attempt<void>> Conversation::run(Task<Attempt<Greeting>> greeting, Memory& memory) {
  auto outcome = co_await open(std::move(greeting));
  if (outcome && plan_.until >= Step::listing) {
    begin(Step::listing, Phase::listing);
    outcome = co_await list_tools(memory);
    if (outcome) outcome = co_await list_others();
  }
  if (outcome && plan_.until >= Step::call && (target_.call || target_.read)) {
    begin(Step::call, Phase::call);
    if (target_.call) outcome = co_await call_tool();
    if (!outcome) outcome.error().item = "tool " + target_.call->tool;
    if (outcome && target_.read) outcome = co_await read_resource();
    if (!outcome && outcome.error().item.empty()) outcome.error().item = "resource " + target_.read->uri;
  }
  end_step();
  if (!outcome) complete(outcome.error());
  const bool can_go_on =
      outcome || has(std::array{Failure::Kind::tool, Failure::Kind::assertion}, outcome.error().kind);
  if (plan_.lists_offer && report_.tools) co_await list_offer(can_go_on);
  co_return outcome;
}

Task<Attempt<void>> Conversation::begin_steps(Task<Attempt<Greeting>> greeting, bool calls_tools) {
  auto opened = co_await open(std::move(greeting));
  if (!opened) {
    complete(opened.error());
    co_return opened;
  }
  Memory unkept;
  // A credential may be allowed to call a tool that it may not list.
  if (calls_tools) co_await list_tools(unkept);
  step_ = Step::call;
  channel_.send_at_most_once();
  co_return opened;
}

Task<Attempt<Json>> Conversation::take_step(StepAction action, std::string subject, Json arguments) {
  Attempt<Json> result;
  if (action == StepAction::call) {
    const ToolDigest* tool = report_.tools ? find_in(*report_.tools, subject) : nullptr;
    Json definition = tool == nullptr ? Json() : contract::definition_of(*tool);
    result = co_await call(std::move(subject), std::move(arguments), std::move(definition));
  } else if (action == StepAction::read) {
    result = co_await read(std::move(subject));
  } else {
    // The protocol allows a prompt only strings.
    for (Json& value : arguments) value = as_text(value);
    Json params = {{"name", subject}, {"arguments", std::move(arguments)}};
    result = co_await ask_by_name("prompts/get", std::move(params), Fields(), subject);
    if (result && !member(*result, "messages").is_array()) result = lacks_list(*result, "message");
  }
  if (!result) complete(result.error());
  co_return result;
}

void Conversation::complete(Failure& failure) const {
  failure.step = step_;
  if (greeting_ && !modern() && channel_.is_stateful() && failure.code != method_not_found &&
      says_session_is_unknown(failure.response))
    failure.kind = Failure::Kind::lost_session;
}

/// What does not belong to a step: connecting, and the monitor's own work.
double Conversation::other_seconds() const {
  double total = *report_.own_seconds;
  for (const auto& [phase, seconds] : report_.timings) total += phase < Phase::greeting ? seconds : 0;
  return total;
}

void Conversation::end_step() {
  const double other = other_seconds() - std::exchange(other_before_, other_seconds());
  const Instant now = steady_now();
  report_.timings[phase_] = std::max(0.0, in_seconds(now - std::exchange(step_started_, now)) - other);
}

void Conversation::begin(Step step, Phase phase) {
  end_step();
  step_ = step;
  phase_ = phase;
}

Task<Attempt<void>> Conversation::open(Task<Attempt<Greeting>> greeting) {
  auto greeted = co_await std::move(greeting);
  if (!greeted) co_return tl::unexpected(std::move(greeted.error()));
  greeting_ = std::move(*greeted);
  report_.modern = modern();
  report_.protocol_version = greeting_->revision;
  report_.server = scrub(greeting_->server, report_.secrets, 80);
  if (modern() || plan_.until == Step::greeting || plan_.resumes()) co_return Attempt<void>();
  if (plan_.reconnects && channel_.is_stateful()) channel_.reconnect();
  const int greeting_status = report_.http_status;
  auto notified = co_await channel_.notify("notifications/initialized");
  if (!notified) co_return notified;
  const bool clients_listen = era() == Era::streamable && report_.http_status == 202;
  report_.http_status = greeting_status;
  if (plan_.opens_stream && clients_listen) co_await channel_.open_stream(!target_.reconnect_sessions);
  co_return notified;
}

Task<Attempt<Json>> Conversation::ask(const std::string& method, Json params, Fields headers) {
  if (modern()) return modern_request(channel_, method, std::move(params), std::move(headers));
  return channel_.request(method, std::move(params), {});
}

Task<Attempt<void>> Conversation::list_pages(std::string method, std::string noun, ReadPage read_page,
                                             bool only_first) {
  std::set<std::string> cursors;
  for (Json params = Json::object(); cursors.size() < limits::tool_pages;) {
    auto page = co_await ask(method, params, Fields());
    clients::Objections objections;
    // Some clients take an empty cursor for the end, and others ask for that page.
    if (!page && member(params, "cursor") == Json("") && page.error().code) {
      objections.add(clients::typescript_2, "nextCursor is empty, and the server refuses it as a cursor");
      co_return channel_.note_objections(objections, method);
    }
    if (!page) co_return tl::unexpected(std::move(page.error()));
    const Json& cursor = member(*page, "nextCursor");
    // A server without pages may ignore the cursor, and give the same one again.
    if (cursor.is_string() && cursor == member(params, "cursor") && cursors.size() == 1) {
      if (cursor != Json("")) objections.add(clients::go, "nextCursor leads to the same page");
      co_return channel_.note_objections(objections, method);
    }
    auto read = read_page(*page);
    if (!read || only_first || !cursor.is_string()) co_return read;
    params["cursor"] = cursor;
    if (!cursors.insert(cursor.get<std::string>()).second)
      co_return failed(Failure::Kind::protocol, fmt::format("the {} list repeats a page cursor", noun));
  }
  co_return failed(Failure::Kind::protocol,
                   fmt::format("the {} list is longer than {} pages", noun, limits::tool_pages));
}

Task<Attempt<void>> Conversation::list_tools(Memory& memory) {
  std::vector<ReplyPointer> pages;
  report_.flaws = {};
  if (greeting_->has_tools || target_.call || !target_.expect_tools.empty()) {
    ReadPage read_page = [&](const Json& result) { return add_page(result, pages); };
    auto listed = co_await list_pages("tools/list", "tool", std::move(read_page), false);
    if (!listed && (greeting_->has_tools || listed.error().code != method_not_found)) co_return listed;
  }
  report_.tools = tools_in(pages, report_.secrets);
  std::erase_if(pages, [](const ReplyPointer& page) { return !page->reusable; });
  (plan_.only_in == Era::unknown ? memory.tool_pages : memory.other_tool_pages) = std::move(pages);
  std::vector<std::string> missing = plan_.assertions ? target_.expect_tools : std::vector<std::string>();
  std::erase_if(missing, [&](const std::string& name) { return report_.tools->contains(name); });
  if (!missing.empty()) co_return lacks_items("tool", missing);
  co_return Attempt<void>();
}

Attempt<void> Conversation::add_page(const Json& result, std::vector<ReplyPointer>& pages) {
  const ReplyPointer& reply = channel_.last_reply();
  if (!reply->tools) return lacks_list(result, "tool");
  const ToolPage& page = *reply->tools;
  if (!page.problem.empty()) return failed(Failure::Kind::protocol, page.problem);
  add_flaws(page.flaws, report_);
  if (auto accepted = channel_.note_objections(page.objections, "tools/list"); !accepted) return accepted;
  if (!page.called.is_null()) called_tool_ = page.called;
  // Of a page that is not worth keeping, only the digests may stay in memory.
  pages.push_back(reply->reusable ? reply : std::make_shared<Reply>(Reply{.tools = ToolPage{page.digests}}));
  std::size_t tools = 0;
  for (const ReplyPointer& each : pages) tools += each->tools->digests.size();
  if (tools > limits::tools)
    return failed(Failure::Kind::protocol, fmt::format("it lists more than {} tools", limits::tools));
  return {};
}

// A list may be very long, so pages after the first are read only to find what is expected.
Task<Attempt<void>> Conversation::list_names(const List& list) {
  std::vector<std::string> missing = plan_.assertions ? list.expected : std::vector<std::string>();
  std::size_t count = 0;
  ReadPage read_page = [&](const Json& result) -> Attempt<void> {
    const Json& items = member(result, list.noun + "s");
    if (!items.is_array()) return lacks_list(result, list.noun);
    count += items.size();
    for (const Json& item : items) {
      for (const char* key : {"uri", "name"}) std::erase(missing, text_at(item, key));
    }
    return {};
  };
  auto listed = co_await list_pages(list.noun + "s/list", list.noun, std::move(read_page), missing.empty());
  if (!listed) {
    listed.error().method = list.noun + "s/list";
    co_return listed;
  }
  list.count = count;
  if (missing.empty()) co_return listed;
  co_return lacks_items(list.noun, missing);
}

// For a server without tools these lists are the service. Beside tools, a broken one is noted and fails nothing.
Task<Attempt<void>> Conversation::list_others() {
  const bool essential = report_.tools->empty() && !target_.tools_only;
  const bool wanted = essential || (plan_.lists_all && !target_.tools_only);
  const std::array<List, 2> lists = {
      List{"resource", greeting_->has_resources, target_.expect_resources, report_.resources},
      List{"prompt", greeting_->has_prompts, target_.expect_prompts, report_.prompts}};
  Attempt<void> unknown_method;
  if (wanted) report_.other_lists = "";
  for (const List& list : lists) {
    if (list.expected.empty() && !(wanted && list.declared)) continue;
    const int status = report_.http_status;
    auto listed = co_await list_names(list);
    if (listed) continue;
    const Failure& failure = listed.error();
    const bool lost = channel_.is_stateful() && says_session_is_unknown(failure.response);
    if (!list.expected.empty() || (essential && failure.code != method_not_found)) co_return listed;
    if (!lost && shows_a_broken_list(failure)) report_.other_lists = describe(failure, report_.secrets);
    report_.http_status = status;
    if (essential) unknown_method = std::move(listed);
  }
  // SDKs declare what a server has not implemented, so that is a fault only if nothing else was listed.
  if (report_.resources || report_.prompts || greeting_->has_tools) co_return Attempt<void>();
  co_return unknown_method;
}

Task<Attempt<void>> Conversation::list_items(const contract::List& list) {
  contract::Items items;
  ReadPage read_page = [&](const Json& result) -> Attempt<void> {
    if (report_.bytes > limits::contract_bytes)
      return failed(Failure::Kind::protocol, "its lists are larger than " + size_in_words(limits::contract_bytes));
    const auto added = contract::add_items(list, result, items);
    return added ? Attempt<void>() : failed(Failure::Kind::protocol, added.error());
  };
  Attempt<void> listed;
  if (&list == &contract::prompts ? greeting_->has_prompts : greeting_->has_resources)
    listed = co_await list_pages(list.method, list.noun, std::move(read_page), false);
  if (!listed && listed.error().code != method_not_found) co_return listed;
  report_.other_items[list.key] = std::move(items);
  co_return Attempt<void>();
}

// This comes last and fails nothing, so that a long list cannot make a healthy server look slow or down.
Task<> Conversation::list_offer(bool can_ask) {
  const int status = report_.http_status;
  const Instant began = steady_now();
  const double own_seconds = *report_.own_seconds;
  const clients::Objections objections = report_.objections;
  report_.other_items.clear();
  report_.offer_problem =
      has_definitions(*report_.tools) ? "" : "its tools are larger than " + size_in_words(limits::contract_bytes);
  for (const contract::List* list : contract::other_lists) {
    const contract::Items* held = target_.contract ? find_in(target_.contract->others, list->key) : nullptr;
    if (target_.contract ? held == nullptr || held->empty() : target_.tools_only) continue;
    Attempt<void> listed = failed(Failure::Kind::protocol, "the probe failed first");
    if (can_ask) listed = co_await list_items(*list);
    if (!listed && report_.offer_problem.empty())
      report_.offer_problem =
          fmt::format("its {}s could not be listed: {}", list->noun, describe(listed.error(), report_.secrets));
  }
  report_.http_status = status;
  report_.objections = objections;
  *report_.own_seconds = own_seconds + in_seconds(steady_now() - began);
}

Task<Attempt<Json>> Conversation::ask_by_name(std::string method, Json params, Fields headers, std::string name) {
  constexpr int most_rounds = 5;
  headers.emplace_back("Mcp-Name", header_value(name));
  for (int round = 0; round < most_rounds; ++round) {
    auto result = co_await ask(method, params, headers);
    // A JSON-RPC error here, such as an unknown tool, is about the tool and not about the protocol.
    if (!result && result.error().code && result.error().response.status == 0)
      result.error().kind = Failure::Kind::tool;
    if (!result || text_at(*result, "resultType") != "input_required") co_return result;
    if (!member(*result, "inputRequests").empty() || !result->contains("requestState")) break;
    params["requestState"] = member(*result, "requestState");
  }
  co_return failed(Failure::Kind::tool, "the call is incomplete: the tool asks for input that a probe cannot give");
}

Task<Attempt<Json>> Conversation::call(std::string tool, Json arguments, Json definition) {
  auto headers = modern() ? parameter_headers(member(definition, "inputSchema"), arguments) : Fields();
  if (!headers) co_return failed(Failure::Kind::tool, "clients must discard the tool, because " + headers.error());
  Json params = Json::object();
  params["name"] = tool;
  params["arguments"] = std::move(arguments);
  auto result = co_await ask_by_name("tools/call", std::move(params), std::move(*headers), tool);
  const Json& schema = member(definition, "outputSchema");
  if (!result || !schema.is_object() || member(*result, "isError") == true) co_return result;
  auto accepted = co_await channel_.check_output(schema, *result);
  if (!accepted) co_return tl::unexpected(std::move(accepted.error()));
  co_return result;
}

Task<Attempt<Json>> Conversation::read(std::string uri) {
  Json params = Json::object();
  params["uri"] = uri;
  auto result = co_await ask_by_name("resources/read", std::move(params), Fields(), uri);
  if (result && !member(*result, "contents").is_array()) co_return lacks_list(*result, "content");
  if (!result) result.error().method = "resources/read";
  co_return result;
}

Task<Attempt<void>> Conversation::call_tool() {
  Json arguments = Json::parse(target_.call->arguments);
  auto result = co_await call(target_.call->tool, std::move(arguments), called_tool_);
  if (!result) co_return tl::unexpected(std::move(result.error()));
  co_return check_text(*result, target_.call->expect_text, "the tool's result");
}

Task<Attempt<void>> Conversation::read_resource() {
  auto result = co_await read(target_.read->uri);
  if (result) co_return check_text(*result, target_.read->expect_text, "the resource");
  Failure& failure = result.error();
  // The token got through, and the resource is not as the operator expects.
  if (failure.kind == Failure::Kind::tool) failure.kind = Failure::Kind::assertion;
  if (failure.kind == Failure::Kind::assertion && !plan_.assertions) co_return Attempt<void>();
  co_return tl::unexpected(std::move(failure));
}

Attempt<void> Conversation::check_text(const Json& result, const std::string& wanted, const char* what) const {
  const std::string text = result_text(result);
  if (member(result, "isError") == true) return failed(Failure::Kind::tool, "the tool reported an error: " + text);
  // The result is not quoted: it is the server's data, and may be private.
  if (plan_.assertions && !contains(text, wanted))
    return failed(Failure::Kind::assertion, fmt::format("{} does not contain \"{}\"", what, wanted));
  return {};
}

}  // namespace mcpcanary::mcp
