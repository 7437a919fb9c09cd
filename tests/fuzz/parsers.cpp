// libFuzzer's entry to each of the project's own parsers. $FUZZ_PARSER picks one.
#include <cstdlib>
#include <map>

#include "base/json.hpp"
#include "base/text.hpp"
#include "config/client_file.hpp"
#include "config/load.hpp"
#include "config/parts.hpp"
#include "config/placeholders.hpp"
#include "contract/compare.hpp"
#include "contract/words.hpp"
#include "diagnosis/keys/ledger.hpp"
#include "probes/clients/messages.hpp"
#include "probes/clients/output_schema.hpp"
#include "probes/http/challenge.hpp"
#include "probes/http/cookies.hpp"
#include "probes/http/freshness.hpp"
#include "probes/http/message.hpp"
#include "probes/jose/jwt.hpp"
#include "probes/mcp/reply.hpp"
#include "probes/mcp/sse.hpp"
#include "probes/oauth/claims.hpp"
#include "probes/oauth/token.hpp"
#include "probes/refusal/reason.hpp"
#include "probes/sign_in/replies.hpp"
#include "probes/steps/expectations.hpp"
#include "probes/traffic/queries.hpp"
#include "storage/spells.hpp"
#include "tests/sim/scenario.hpp"

namespace mcpcanary {
namespace {

void require(bool holds) {
  if (!holds) std::abort();
}

void sse(const std::string& input) {
  const std::size_t cut = input.empty() ? 0 : static_cast<unsigned char>(input.back()) % input.size();
  mcp::SseParser in_two;
  auto events = in_two.feed(input.substr(0, cut));
  for (auto& event : in_two.feed(input.substr(cut))) events.push_back(event);
  require(events == mcp::SseParser().feed(input));
}

void challenge(const std::string& input) {
  for (const auto& found : http::parse_challenges(input)) require(found.scheme == lower(found.scheme));
}

/// The first line is a token, and the rest a key set.
void jose_parts(const std::string& input) {
  const std::size_t line_end = std::min(input.find('\n'), input.size());
  oauth::Token token =
      oauth::minted_token(Secret(input.substr(0, line_end)), {Time(20'000 * one_day), 1h, std::nullopt, 1h});
  token.near_expiry(token.issued_at);
  Ledger ledger;
  if (const auto keys = jose::parse_key_set(input.substr(line_end))) ledger.observe({keys->facts()}, Time());
  token.key = oauth::find_signer(token, ledger, asymmetric_algorithms);
  ledger.record_signing(token);
  for (const KeyRecord& record : ledger.records())
    require(jose::PublicKey::from_jwk(Json::parse(record.key.jwk)).has_value());
  if (const auto jwt = jose::Jwt::parse(token.value))
    oauth::claim_problems(jwt->claims(), {}, "https://mcp.example", Time());
}

/// The first line is the challenge, and the rest the body.
void refusal(const std::string& input) {
  const std::size_t line_end = std::min(input.find('\n'), input.size());
  require(classify_reply(401, input.substr(0, line_end), input.substr(line_end)).reason.has_value());
  const std::string secret = "hunter2hunter2";
  const std::string shown = http::Response{.status = 500, .body = input.substr(line_end)}.describe({Secret(secret)});
  require(is_utf8(shown) && !has_control_characters(shown) && !contains(shown, secret));
}

/// The first line is the Age header, and the rest Cache-Control.
void freshness(const std::string& input) {
  const std::size_t line_end = std::min(input.find('\n'), input.size());
  const auto found = http::freshness_of(
      {.headers = {{"age", input.substr(0, line_end)}, {"cache-control", std::string(trim(input.substr(line_end)))}}});
  for (const Duration span : {found.age, found.life}) require(span >= 0s && span <= http::longest_cache_life);
}

void tool_list(const std::string& input) {
  const auto listing = mcp::parse_reply(input, mcp::Listing{2, input.size() % 2 == 0, "search"});
  const auto other = mcp::parse_reply(input, std::nullopt);
  require(listing.has_value() == other.has_value());
  if (listing) require(listing->messages.size() == other->messages.size() && !other->tools);
}

/// It is a JSON object with a `schema`, which is also read as the result of each request.
void output_schema(const std::string& input) {
  const Json both = parse_json(input).value_or(Json());
  clients::Objections objections = clients::objections_to_output(member(both, "schema"), both);
  objections.add(clients::objections_to_schema(member(both, "schema")));
  for (const char* method : {"initialize", "tools/call", "resources/list", "resources/read", "prompts/list"})
    require(!has_control_characters(clients::objections_to(both, clients::result_shape(method, false)).in_words()));
  require(is_utf8(objections.in_words()) && !has_control_characters(objections.in_words()));
}

/// Each line is a Set-Cookie header.
void cookies(const std::string& input) {
  http::Response response{.url = Url::parse("https://mcp.example.com/").value()};
  for (const std::string& line : split(input, "\n")) response.headers.emplace_back("set-cookie", line);
  http::CookieJar jar;
  jar.take_from(response);
  http::Request own{.url = response.url};
  http::Request other{.url = Url::parse("https://example.org/").value()};
  jar.add_to(own);
  jar.add_to(other);
  require(other.secret_headers.empty());
  for (const auto& header : own.secret_headers) require(!has_control_characters(header.second.reveal()));
}

void client_file(const std::string& input) {
  for (const ListedServer& server : parse_client_file(input).value_or(std::vector<ListedServer>())) {
    require(!has_control_characters(server.name));
    may_hold_secret(server.url);
  }
}

/// It is read as each document of a sign-in, as a redirect and as an address.
void sign_in_reply(const std::string& input) {
  const Url url = Url::parse("https://mcp.example.com/mcp").value();
  const http::Response document{.status = 200, .body = input, .url = url};
  const http::Response refusal{.status = 400, .body = input, .url = url};
  sign_in::Checks checks = sign_in::read_resource_metadata(document, url, true).checks;
  for (const SignInCheck& check : sign_in::read_issuer_metadata(document, url.origin, false, false).checks)
    checks.push_back(check);
  checks.insert(checks.end(), {sign_in::check_token_reply(refusal, true), sign_in::check_login_page(refusal, true),
                               sign_in::check_redirect_back(url, input, true)});
  for (const SignInCheck& check : checks)
    require(is_utf8(check.got) && !has_control_characters(check.got + check.expected));
  reach_of(input);
}

void duration(const std::string& input) {
  if (const auto parsed = parse_duration(input)) require(*parsed >= 0s && !in_words(*parsed).empty());
  if (const auto parsed = parse_time(input)) rfc3339(*parsed);
}

void mailbox(const std::string& input) {
  const Json receiver = {{"type", "email"}, {"url", "smtp://localhost"}, {"from", input}, {"to", {input}}};
  const auto settings =
      parse_settings(dump({{"target_files", Json::array({"none"})}, {"receivers", Json::array({receiver})}}),
                     "/nonexistent/mcpcanary.yaml");
  if (!settings) return;
  const Mailbox& from = settings->receivers.at(0).from;
  require(!has_control_characters(from.name + from.address) && from.address.find_first_of("<>, ") == std::string::npos);
}

/// It is read as Prometheus's answer, as an operator's query and as the value of a label.
void traffic_reply(const std::string& input) {
  const TrafficSource source{TrafficPreset::traefik, {{"service", input}}};
  const std::string query = traffic::queries_for({&source}).total;
  const TrafficSource plain{TrafficPreset::traefik, {{"service", "a"}}};
  require(std::ranges::count(query, '"') == std::ranges::count(traffic::queries_for({&plain}).total, '"') &&
          !has_control_characters(query));
  require(traffic::span_of(input) > 0s);
  const auto samples = traffic::read_samples({.status = 200, .body = input}, {}, {});
  const auto counted =
      samples.and_then([](const traffic::Samples& both) { return traffic::traffic_of({}, both, both); });
  require(counted ? counted->share() >= 0 && counted->share() <= 1 : !has_control_characters(counted.error()));
}

/// A secret stays hidden in base64, whatever a peer puts before it.
void quoted_secret(const std::string& input) {
  const Secret secret("a-client-secret-of-some-length");
  const std::string quote = base64url(input.substr(0, 40) + std::string(secret.reveal()));
  const std::string shown = scrub(input + " " + quote, {secret});
  require(!has_control_characters(shown) && !contains(shown, quote));
}

/// The first line is one contract, and the rest another.
void contracts(const std::string& input) {
  const std::size_t line_end = std::min(input.find('\n'), input.size());
  const auto before = contract::parse(input.substr(0, line_end));
  const auto after = contract::parse(input.substr(line_end));
  require(!has_control_characters(contract::word_diff(input.substr(0, line_end), input.substr(line_end))));
  if (!before || !after) return;
  for (const std::string& line : contract::compare(*before, *after, {}).in_words())
    require(is_utf8(line) && !has_control_characters(line));
  if (const auto saved = contract::parse(contract::serialize(*after, {})))
    require(!contract::compare(*after, *saved, {}).breaks());
}

/// The first line is a text with placeholders and a JSON Pointer, and the rest a result.
void step_result(const std::string& input) {
  const std::string line = input.substr(0, input.find('\n'));
  const auto as_placeholder = [](const std::string& name) { return Json("{{" + name + "}}"); };
  require(fill_placeholders(replace_all(line, "{{", "{{{{"), as_placeholder) == line || contains(line, "{{{"));
  const Json operand = fill_placeholders(line, [](const std::string& name) { return Json(name.size()); });
  const Json result = parse_json(input.substr(line.size())).value_or(Json());
  for_each_enumerator<Comparison>([&](Comparison comparison, const char* /*name*/) {
    if (comparison == Comparison::matches || comparison == Comparison::max_latency) return;
    const std::string value = operand.is_number() ? dump(operand) : "\"pong\"";
    for (const auto& path : {std::optional(line), std::optional<std::string>()}) {
      const auto judged =
          steps::judge({.expectations = {{path, comparison, value}}, .saves = {{"id", line}}}, result, 0s, {}, {});
      require(judged || !has_control_characters(judged.error().expected + judged.error().got));
    }
  });
}

void scenario(const std::string& input) {
  for (const sim::Line& line : sim::parse_scenario(input).value_or(sim::Scenario())) require(!line.words.empty());
}

void config(const std::string& input) {
  const LoadOptions options{[](const std::string& name) { return std::optional(name); }, false};
  const auto settings = parse_settings(input, "/nonexistent/mcpcanary.yaml", options);
  require(settings || !settings.error().empty());
}

/// What is read of a daemon's packed history can be packed and read again, and joined.
void history(const std::string& input) {
  const std::vector<Spell> spells = unpacked_spells(input, Time());
  require(unpacked_spells(packed(spells, Time()), Time()) == spells);
  require(time_in_any(spells).observed() >= 0s);
  require(LatencyCounts::unpacked(input).quantile(0.95).value_or(1) > 0);
  const auto objective = parse_objective(input);
  require(!objective || (*objective >= 0 && *objective < 1));
}

}  // namespace
}  // namespace mcpcanary

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer names it.
extern "C" int LLVMFuzzerTestOneInput(const char* data, std::size_t size) {
  using namespace mcpcanary;
  static const auto parse = std::map<std::string, void (*)(const std::string&)>{
      {"sse", sse},
      {"challenge", challenge},
      {"jose", jose_parts},
      {"refusal", refusal},
      {"duration", duration},
      {"config", config},
      {"scenario", scenario},
      {"freshness", freshness},
      {"tools", tool_list},
      {"cookies", cookies},
      {"client_file", client_file},
      {"sign_in", sign_in_reply},
      {"mailbox", mailbox},
      {"traffic", traffic_reply},
      {"secret", quoted_secret},
      {"output", output_schema},
      {"contract", contracts},
      {"history", history},
      {"step", step_result}}.at(process_environment("FUZZ_PARSER").value_or(""));
  parse(std::string(data, size));
  return 0;
}
