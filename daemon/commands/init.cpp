#include "base/json.hpp"
#include "base/text.hpp"
#include "daemon/commands/command_loop.hpp"
#include "daemon/commands/setup.hpp"
#include "probes/http/challenge.hpp"
#include "probes/mcp/probe.hpp"
#include "probes/oauth/issuer_client.hpp"
#include "probes/oauth/resource_metadata.hpp"
#include "probes/refusal/answer.hpp"

namespace mcpcanary::commands {
namespace {

/// Much of it is the server's text, which must neither add keys nor name an environment variable.
std::string yaml_text(const std::string& text) {
  const bool plain = !text.empty() && std::isalpha(static_cast<unsigned char>(text[0])) != 0 && !text.ends_with(':') &&
                     std::all_of(text.begin(), text.end(), [](unsigned char letter) {
                       return std::isalnum(letter) != 0 || has(std::string_view("-_./:"), letter);
                     });
  return plain && lower(text) != "null" ? text : replace_all(dump(printable(text, 4 * limits::kibibyte)), "${", "$${");
}

std::string transport_lines(const UrlFlags& flags) {
  std::string tls;
  for (const auto& [key, file] :
       Fields{{"ca_file", flags.ca_file}, {"cert_file", flags.cert_file}, {"key_file", flags.key_file}}) {
    if (!file.empty()) tls += fmt::format("    {}: {}\n", key, yaml_text(std::filesystem::absolute(file).string()));
  }
  std::string defaults = tls.empty() ? "" : "  tls:\n" + tls;
  if (!flags.proxy.empty()) defaults += fmt::format("  proxy: {}\n", yaml_text(flags.proxy));
  if (flags.allow_insecure_http) defaults += "  allow_insecure_http: true\n";
  return defaults.empty() ? "" : "defaults:\n" + defaults + "\n";
}

/// The credential that a refusal leads to, as YAML.
Result<std::string> credential_lines(CommandLoop& io, const TargetSettings& target, const std::string& challenge) {
  const auto metadata = io.await(oauth::discover_resource(io.http, target, challenge));
  // Revision 2025-03-26 has no resource metadata: the server's own origin is the issuer.
  const auto issuer = Url::parse(metadata ? metadata->issuers.front() : target.url.origin);
  if (!issuer) return fail("the issuer that it names {}", issuer.error());
  const auto credential = std::make_shared<CredentialSettings>();
  credential->issuer = *issuer;
  credential->transport = target.transport->toward(*issuer, target.url);
  oauth::IssuerClient client(io.http, credential, target.cadence.timeout);
  const auto endpoints = io.await(client.endpoints());
  if (!endpoints && !metadata) return fail("{}", metadata.error());
  if (!endpoints) remark("mcpcanary: warning: " + endpoints.error().detail);

  auto scopes = split(http::bearer_challenge(challenge).parameter("scope"), " ");
  if (scopes.empty() && metadata) scopes = metadata->scopes;
  std::transform(scopes.begin(), scopes.end(), scopes.begin(), yaml_text);
  std::string lines =
      fmt::format("    issuer: {}  # The secret goes here: check that it is your issuer.\n", yaml_text(issuer->text));
  lines += "    client_id: ${MCP_CLIENT_ID}\n    client_secret: ${MCP_CLIENT_SECRET}\n";
  if (!scopes.empty()) lines += fmt::format("    scopes: [{}]\n", join(scopes, ", "));
  if (metadata && metadata->resource != target.url.text)
    lines += fmt::format("    resource: {}\n", yaml_text(metadata->resource));
  return lines + "    # grace_period: 8h  # The longest that a user's token or MCP session lasts.\n";
}

}  // namespace

Exit init(const std::string& url, const UrlFlags& flags) {
  const auto settings = settings_from_flags(url, flags);
  if (!settings) return complain(Exit::bad_usage, settings.error());
  const TargetSettings& target = *settings->targets.front();
  CommandLoop io;
  http::Connection connection(io.http, *target.transport);
  mcp::Memory memory;
  mcp::ReplyReader reader(io.http.loop());
  const auto report = io.await(mcp::probe(connection, reader, target, memory, {}, {Step::listing, false}));
  const Answer answer = read_answer(report);
  if (answer.failure && !answer.refused())
    return complain(Exit::failed,
                    fmt::format("{} at {}: {}", name_of(*answer.failure), target.url.shown(), answer.detail));

  std::string text =
      "# Save this as mcpcanary.yaml, then run `mcpcanary check` or `mcpcanary run`.\n" + transport_lines(flags);
  if (report.failure) {
    const auto credential = credential_lines(io, target, report.failure->response.all_headers("www-authenticate"));
    if (!credential) remark("mcpcanary: warning: the server wants a token but names no issuer: " + credential.error());
    text +=
        "credentials:\n  main:\n" +
        credential.value_or(
            "    type: bearer  # With an issuer, use client_id and client_secret instead.\n    token: ${MCP_TOKEN}\n") +
        "\n";
  }
  say("{}targets:\n  - name: {}\n    url: {}", text, yaml_text(target.url.host), yaml_text(target.url.text));
  say(report.failure ? "    credential: main\n    expect_auth: true"
                     : "    # It lists its tools without a token, so it needs no credential.");
  say("\n# receivers:\n#   - type: slack\n#     url_file: slack-url");
  return Exit::healthy;
}

}  // namespace mcpcanary::commands
