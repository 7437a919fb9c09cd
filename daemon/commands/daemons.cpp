#include "daemon/commands/daemons.hpp"

#include "base/text.hpp"
#include "daemon/commands/command_loop.hpp"
#include "daemon/commands/setup.hpp"
#include "daemon/service/service.hpp"
#include "probes/http/connection.hpp"

namespace mcpcanary::commands {
namespace {

Result<Url> server_address(const std::string& text, bool allow_insecure_http) {
  const auto url = Url::parse(text);
  if (!url) return fail("--server {}", url.error());
  if (url->has_userinfo || contains(url->text, "?"))
    return fail("--server takes no password or query; set MCPCANARY_ADMIN_TOKEN, or give --token-file");
  if (!url->is_private() && !allow_insecure_http)
    return fail("{} is plain http off loopback; use https, or give --allow-insecure-http", url->shown());
  return *url;
}

Result<Secret> admin_token(const Common& common) {
  const std::string named =
      common.token_file.empty() ? process_environment("MCPCANARY_ADMIN_TOKEN_FILE").value_or("") : common.token_file;
  return SecretSource{Secret(trim(process_environment("MCPCANARY_ADMIN_TOKEN").value_or(""))), named}.read();
}

/// Whatever answers at that address must not be able to drive the terminal.
void make_printable(Json& value) {
  if (value.is_string()) value = printable(value.get_ref<const std::string&>(), limits::mebibyte);
  if (!value.is_structured()) return;
  for (Json& part : value) make_printable(part);
}

/// A member that every good reply to the call has. Another program's JSON must not pass for an empty list or a yes.
std::string expected_member(const control::Call& call) {
  const std::map<std::string, std::string> members = {{"incidents", "incidents"},
                                                      {"keys", "keys"},
                                                      {"keys/refresh", "keys"},
                                                      {"keys/export", "jwks"},
                                                      {"keys/compromised", "thumbprint"},
                                                      {"keys/can-sign", "obstacle"},
                                                      {"keys/can-remove", "obstacle"},
                                                      {"report", "targets"},
                                                      {"history", "targets"}};
  if (call.path == "silences" && call.method == "GET") return "silences";
  return members.contains(call.path) ? members.at(call.path) : "id";
}

Json joined(const std::vector<Response>& responses) {
  Json all = {{"servers", Json::array()}};
  for (const Response& response : responses) {
    Json own = {{"server", response.server}, {"answered", response.answered()}};
    for (const auto& [name, value] : response.body.items()) {
      const bool is_list =
          value.is_array() && (name == "incidents" || name == "silences" || name == "keys" || name == "issuers");
      if (!is_list) own[name] = value;
      if (is_list && !all.contains(name)) all[name] = Json::array();
      for (Json item : is_list ? value : Json::array()) {
        if (item.is_object()) item["server"] = response.server;
        all[name].push_back(std::move(item));
      }
    }
    all["servers"].push_back(std::move(own));
  }
  return all;
}

}  // namespace

std::string Response::error() const {
  if (server.empty()) return text_at(body, "error");
  return fmt::format("{}{}: {}", server, answered() ? "" : " could not be asked", text_at(body, "error"));
}

Exit Daemons::with(const Common& common, const Command& command) {
  Daemons daemons;
  const auto locally = [&](const Settings& settings) {
    daemons.settings_ = &settings;
    return command(daemons);
  };
  if (common.servers.empty())
    return with_settings(common, {.needs_secrets = false, .needs_target_files = true, .skips_broken_files = true},
                         locally);
  for (const std::string& text : common.servers) {
    const auto server = server_address(text, common.allow_insecure_http);
    if (!server) return complain(Exit::bad_usage, server.error());
    daemons.servers_.push_back(*server);
  }
  const auto token = admin_token(common);
  if (!token) return complain(Exit::bad_usage, token.error());
  daemons.token_ = *token;
  daemons.transport_.ca_file = common.ca_file;
  return command(daemons);
}

Exit Daemons::with_one(const Common& common, const Command& command) {
  if (common.servers.size() > 1) return complain(Exit::bad_usage, "each daemon has its own ids, so give one --server");
  return with(common, command);
}

Response Daemons::ask(const control::Call& call, std::size_t nth) const {
  if (remote()) return ask_server(call, servers_.at(nth));
  control::Context context(*settings_, nullptr, [this] { return daemon_is_running(settings_->database); });
  control::Outcome outcome = control::answer(call, context);
  return {"", outcome.status, std::move(outcome.body)};
}

std::vector<Response> Daemons::ask_all(const control::Call& call) const {
  std::vector<Response> responses;
  for (std::size_t nth = 0; nth < count(); ++nth) responses.push_back(ask(call, nth));
  return responses;
}

Response Daemons::ask_server(const control::Call& call, const Url& server) const {
  const std::string base = without_trailing_slash(server.shown());
  const Url url = Url::parse(base + "/api/v1/" + call.path).value();
  http::Request request =
      http::post_request(call.query.empty() ? url : url.with_query(call.query), "application/json", dump(call.body));
  request.method = call.method;
  if (!token_.empty())
    request.secret_headers.emplace_back("Authorization", Secret("Bearer " + std::string(token_.reveal())));
  request.other_secrets = {token_};
  request.follow_no_redirect = true;
  request.reply_limit = limits::config_bytes;
  // A gate waits for the daemon to mint a token for every resource.
  request.deadline =
      std::min(deadline, steady_now() + (control::work_of(call) == control::Work::slow_write ? 5min : 1min));
  CommandLoop io;
  const http::Response reply = io.await(http::fetch(io.http, transport_, request));

  Json body = parse_json(reply.body).value_or(Json());
  make_printable(body);
  const auto failed = [&](const std::string& why) {
    return Response{base, 0, {{"error", scrub(why, request.secrets())}}};
  };
  if (reply.error) return failed(reply.error->detail);
  if (reply.status / 100 == 3)
    return failed(fmt::format("it redirects with HTTP {}, which is not followed", reply.status));
  if (!body.contains(reply.status == 200 ? expected_member(call) : "error"))
    return failed(fmt::format("its reply, with HTTP {}, is not mcpcanary's", reply.status));
  if (reply.status == 401 && token_.empty())
    return failed("it needs a token; set MCPCANARY_ADMIN_TOKEN, or give --token-file");
  if (text_at(body, "error") == "there is no such route")
    return failed("it has no such route; check the address and its version");
  if (reply.status != 200) body = {{"error", scrub(text_at(body, "error"), request.secrets())}};
  return {base, reply.status, std::move(body)};
}

Json with_author(const Common& common, Json members) {
  members.update({{"by", common.by}, {"comment", common.comment}});
  return members;
}

Exit say_responses(const Common& common, const std::vector<Response>& responses,
                   const std::function<void(const Json&)>& say_one) {
  Exit exit = Exit::healthy;
  for (const Response& response : responses) {
    if (!response.ok()) {
      exit = std::max(exit, complain(response.status == 400 ? Exit::bad_usage : Exit::failed, response.error()));
    } else if (!common.json) {
      if (responses.size() > 1) say("{}:", response.server);
      say_one(response.body);
    }
  }
  const Response& first = responses.front();
  if (!common.json) return exit;
  if (responses.size() > 1) {
    say_json(joined(responses));
  } else if (first.ok()) {
    say_json(first.body);
  } else if (!first.server.empty()) {
    say_json({{"error", first.error()}, {"answered", first.answered()}});
  }
  return exit;
}

std::string time_at(const Json& object, const char* name) {
  return parse_time(text_at(object, name)).map(date_and_time).value_or("-");
}

}  // namespace mcpcanary::commands
