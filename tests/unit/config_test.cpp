#include "config/load.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

Result<Settings, Problems> parse_config(const std::string& text, const Path& file = "/etc/app/c.yaml") {
  const auto environment = [](const std::string& name) {
    const bool unset = name == "UNSET" || name == "MCPCANARY_DATABASE";
    return unset ? std::nullopt : std::optional("https://from.example/" + name);
  };
  return parse_settings(text, file, {environment});
}

std::string problems_in(const std::string& text) {
  std::string all;
  const auto settings = parse_config(text, "c.yaml");
  for (const Problem& problem : settings ? Problems() : settings.error()) all += problem.text() + "\n";
  return all;
}

const std::string usual_config = R"(defaults:
  interval: 30s
  failure_threshold: 3
credentials:
  prod:
    issuer: https://auth.example
    client_id: "007"
    client_secret: ${SECRET}
    scopes: [read, write]
targets:
  - name: sök
    url: https://mcp.example/mcp
    credential: prod
)";

std::string as_utf16(const std::string& utf8, bool big_endian) {
  std::string bytes;
  for (const unsigned char letter : replace_all(utf8, "ö", "\xF6"))
    bytes += big_endian ? std::string{'\0', static_cast<char>(letter)} : std::string{static_cast<char>(letter), '\0'};
  return (big_endian ? "\xFE\xFF" : "\xFF\xFE") + bytes;
}

TEST(Config, SuggestsOnlyACloseKey) {
  EXPECT_EQ(problems_in("targets: [{url: 'https://a.example', expect_auht: true}]"),
            "c.yaml:1: targets[0].expect_auht: unknown key; did you mean 'expect_auth'?\n");
  EXPECT_EQ(problems_in("expect_auth: true\ntargets: [{url: 'https://a.example'}]"),
            "c.yaml:1: expect_auth: unknown key\n");
}

TEST(Config, LetsATargetUndoItsDefaults) {
  const Settings settings = parse_config(R"(
defaults: {credential: key, sign_in: {register: true}, max_latency: 1s, audit_interval: 1h, call: {tool: ping}}
credentials: {key: {type: bearer, token: secret}}
targets:
  - {url: 'https://a.example'}
  - {url: 'https://b.example', credential: none, sign_in: false, max_latency: off, call: off}
)")
                                .value();
  const TargetSettings& usual = *settings.targets[0];
  const TargetSettings& bare = *settings.targets[1];
  EXPECT_TRUE(usual.credential == "key" && usual.sign_in_client->registers && usual.max_latency &&
              usual.audit_interval && usual.call);
  EXPECT_FALSE(!bare.credential.empty() || bare.sign_in_client || bare.max_latency || bare.audit_interval || bare.call);
  EXPECT_EQ(problems_in("defaults: {credential: prod}\ntargets: [{url: 'https://a.example'}]"),
            "c.yaml:1: defaults.credential: there is no credential 'prod'\n");
}

TEST(Config, SendsNoResourceWithADelegatedEntraScope) {
  const auto resource_with = [](const std::string& keys) {
    const Settings settings =
        parse_config("targets: [{url: 'https://a.example/mcp'}]\ncredentials: {c: {type: refresh_token, " + keys + "}}")
            .value();
    return settings.credentials.at("c")->resource_for(settings.targets[0]->url);
  };
  EXPECT_EQ(resource_with("issuer: 'https://login.microsoftonline.com/t/v2.0', scopes: ['https://a.example/read']"),
            "");
  EXPECT_EQ(resource_with("issuer: 'https://auth.example', scopes: ['api://app/access_as_user']"), "");
  EXPECT_EQ(resource_with("issuer: 'https://auth.example', scopes: [read]"), "https://a.example/mcp");
}

TEST(Config, NeedsOnlyAUrl) {
  const Settings settings = parse_config("targets: [{url: 'https://mcp.example/mcp'}]").value();
  EXPECT_EQ(settings.targets.at(0)->name, "mcp.example/mcp");
  EXPECT_EQ(settings.targets[0]->cadence.interval, 60s);
  EXPECT_EQ(settings.listen, (Listen{"127.0.0.1", 9788}));
  EXPECT_EQ(settings.database, "/etc/app/mcpcanary.db");
}

TEST(Config, MeansTheSameHoweverItWasSaved) {
  const std::map<std::string, std::string> spellings = {
      {"as it is", usual_config},
      {"BOM", "\xEF\xBB\xBF" + usual_config},
      {"CRLF", replace_all(usual_config, "\n", "\r\n")},
      {"UTF-16LE", as_utf16(usual_config, false)},
      {"UTF-16BE", as_utf16(usual_config, true)},
      {"quoted number", replace_all(usual_config, ": 3\n", ": '3'\n")},
      {"spaced duration", replace_all(usual_config, "30s", "30 s")},
      {"scopes as one string", replace_all(usual_config, "[read, write]", "read write")},
      {"leading zeros", replace_all(usual_config, "\"007\"", "007")},
      {"merge key",
       "x-base: &base {credential: prod, name: other}\n" + replace_all(usual_config, "credential: prod", "<<: *base")},
      {"JSON",
       R"({"defaults": {"interval": "30s", "failure_threshold": 3}, "credentials": {"prod": {"issuer": "https://auth.example",
          "client_id": "007", "client_secret": "${SECRET}", "scopes": ["read", "write"]}},
          "targets": [{"name": "s\u00f6k", "url": "https:\/\/mcp.example/mcp", "credential": "prod"}]})"}};
  for (const auto& [spelling, text] : spellings) {
    SCOPED_TRACE(spelling);
    ASSERT_EQ(problems_in(text), "");
    const Settings settings = parse_config(text).value();
    const TargetSettings& target = *settings.targets.at(0);
    const CredentialSettings& credential = *settings.credentials.at(target.credential);
    EXPECT_EQ(std::tie(target.name, target.cadence.interval, target.cadence.failure_threshold),
              std::tuple("sök", 30s, 3));
    EXPECT_EQ(credential.client_id, "007");
    EXPECT_EQ(credential.client_secret.read()->reveal(), "https://from.example/SECRET");
    EXPECT_THAT(credential.scopes, ElementsAre("read", "write"));
  }
}

TEST(Config, NamesTheLineAndCauseOfAMistake) {
  const std::vector<std::array<std::string, 3>> mistakes = {
      {"interval:", "intervall:", ":2: .*'interval'"},
      {"30s", "60", ":2: .*unit"},
      {"  interval", "\tinterval", ":2: .*tab"},
      {"failure_threshold: 3", "interval: 5s", ":3: .*duplicate"},
      {": 3\n", ": 0\n", ":3: .*failure_threshold"},
      {"${SECRET}", "${UNSET}", ":8: .*UNSET is not set"},
      {"client_secret: ${SECRET}", "client_secret_file: /missing/file", ":8: .*/missing/file"},
      {"https://auth", "http://auth", ":6: .*allow_insecure_http"},
      {"https://mcp", "http://mcp", ":12: .*allow_insecure_http"},
      {"client_id: ", "client_id:\u00A0", "no-break space"},
      {"defaults:", "```yaml\ndefaults:", ":1: .*remove the ```"},
      {"credential: prod", "credential: prd", ":13: .*'prod'"},
      {"scopes: [read, write]", "algorithms: [none]", ":9: .*algorithms"},
      {"defaults:", "listen: 0.0.0.0:9788\ndefaults:", ":1: .*api_token"},
      {"[read, write]", "[read, write", "c.yaml:[0-9]+: "}};
  for (const auto& [right, wrong, message] : mistakes)
    EXPECT_THAT(problems_in(replace_all(usual_config, right, wrong)), testing::ContainsRegex(message)) << wrong;
}

TEST(Config, NeverQuotesASecret) {
  const std::string problems =
      problems_in(usual_config + "receivers: [{type: slack, url: 'hooks.example/T0/hush-hush'}]");
  EXPECT_THAT(problems, testing::AllOf(HasSubstr(":14: "), Not(HasSubstr("hush"))));
}

TEST(Config, RefusesAnAliasBomb) {
  std::string text = "x-0: &a0 [aaaaaaaaaaaaaaaa]\n";
  for (int level = 1; level < 30; ++level)
    text += fmt::format("x-{0}: &a{0} [*a{1}, *a{1}, *a{1}]\n", level, level - 1);
  EXPECT_THAT(problems_in(text + usual_config), HasSubstr("32 MiB"));
}

TEST(Config, ReadsASecretFileBesideItWithoutItsNewline) {
  const TemporaryFolder folder;
  ASSERT_TRUE(write_private_file(folder / "lösen ord", "hush\r\n"));
  const auto settings = parse_config(
      replace_all(usual_config, "client_secret: ${SECRET}", "client_secret_file: lösen ord"), folder / "c.yaml");
  EXPECT_EQ(settings.value().credentials.at("prod")->client_secret.read()->reveal(), "hush");
}

TEST(Config, SendsTheTargetAsResourceUnlessTheIssuerWantsOtherwise) {
  const Url target = Url::parse("https://mcp.example/mcp").value();
  EXPECT_EQ(CredentialSettings().resource_for(target), target.text);
  EXPECT_EQ(CredentialSettings{.audience = "api"}.resource_for(target), "");
  EXPECT_EQ(CredentialSettings{.scopes = {"api://x/.default"}}.resource_for(target), "");
  EXPECT_EQ(CredentialSettings{{.resource = "none"}}.resource_for(target), "");
}

TEST(Config, ShardsByAHashThatNeverChanges) {
  std::string targets = "targets:\n";
  for (const char name : std::string("abcdefgh"))
    targets += fmt::format("  - {{name: {}, url: 'https://mcp.example'}}\n", name);
  std::vector<std::string> shares(3);
  for (std::size_t index = 0; index < shares.size(); ++index) {
    const Settings settings = parse_config(fmt::format("shard: {{index: {}, count: 3}}\n{}", index, targets)).value();
    for (const auto& target : settings.targets) shares[index] += target->name;
  }
  EXPECT_THAT(shares, ElementsAre("abceg", "", "dfh"));
}

std::string sharded(const std::string& keys) { return "shard: {" + keys + "}\ntargets: [{url: 'https://a.example'}]"; }

TEST(Config, TakesTheShardFromAPodsName) {
  const std::vector<std::pair<std::string, int>> pods = {
      {"mcpcanary-0", 0},    {"mcpcanary-2", 2},   {"mcpcanary-3", 0},
      {"eu-1-canary-10", 1}, {"canary.eu-1-2", 2}, {"canary-1.canary-pods.monitoring.svc.cluster.local", 1}};
  for (const auto& [pod, index] : pods)
    EXPECT_EQ(parse_config(sharded("count: 3, index_from: " + pod)).value().shard.index, index) << pod;
}

TEST(Config, RefusesAShardThatItWouldHaveToGuess) {
  for (const std::string pod : {"mcpcanary", "7", "canary-", "canary-7d9f8b6c5-x2k47", "canary-99999999999999999999"})
    EXPECT_THAT(problems_in(sharded("count: 3, index_from: " + pod)), HasSubstr("does not end in a dash and a number"));
  EXPECT_THAT(problems_in(sharded("count: 3")), HasSubstr("shard.index: is required, or index_from"));
  EXPECT_THAT(problems_in(sharded("count: 3, index: 1, index_from: a-1")), HasSubstr("not both"));
  EXPECT_THAT(problems_in(sharded("count: 0, index_from: a-1")), HasSubstr("shard.count: '0' is not a whole number"));
  EXPECT_THAT(problems_in(sharded("count: 3, index_from: '${UNSET}'")), HasSubstr("UNSET is not set"));
}

TEST(Config, TakesTheDatabaseFromTheEnvironmentUnlessTheFileNamesOne) {
  const LoadOptions options = {[](const std::string& /*name*/) { return "/volume/state.db"; }};
  const std::string targets = "targets: [{url: 'https://a.example'}]";
  EXPECT_EQ(parse_settings(targets, "/etc/c.yaml", options).value().database, "/volume/state.db");
  EXPECT_EQ(parse_settings("database: own.db\n" + targets, "/etc/c.yaml", options).value().database, "/etc/own.db");
}

TEST(Docs, EveryCauseHasASectionInTheRunbook) {
  const std::string runbook = read_file(SOURCE_FOLDER "/docs/causes.md", limits::mebibyte).value();
  for (const std::string& cause : names_of<Cause>()) EXPECT_TRUE(contains(runbook, "\n### " + cause + "\n")) << cause;
}

TEST(Config, NamesWhatIsWrongWithAStep) {
  const std::vector<std::pair<std::string, std::string>> rows = {
      {"{call: a, read: b}", "exactly one of call, read and prompt"},
      {"{call: {tool: a}}", "expected only the name"},
      {"{call: a, arguments: [1]}", "expected a mapping"},
      {"{call: a, arguments: {id: {{id}}}}", R"(put a value such as "{{id}}" in quotes)"},
      {"{call: a, save: {id: /id}}, {read: 'doc://{{ids}}'}", "saves 'ids'; did you mean 'id'?"},
      {"{call: a, arguments: {x: '{{id}}'}, save: {id: /id}}", "no earlier step of this check saves 'id'"},
      {"{call: a, save: {id: $.documents.id}}", "'$.documents.id' is not a JSON Pointer"},
      {"{call: a, expect: [{path: /n}]}", "needs a comparison"},
      {"{call: a, expect: [{path: /n, atleast: 1}]}", "did you mean 'at_least'?"},
      {"{call: a, expect: [{at_least: many}]}", R"("many" is not a number)"},
      {"{call: a, expect: [{length: -1}]}", "-1 is not a whole number"},
      {"{call: a, expect: [{matches: '(?=a)'}]}", "no lookaround"},
      {"{call: a, expect_refusal: true, expect: [{contains: x}]}", "neither expect nor save"},
      {"", "from 1 to 50 steps"},
  };
  for (const auto& [steps, problem] : rows) {
    EXPECT_THAT(problems_in(fmt::format("{}    checks:\n      - {{name: c, steps: [{}]}}\n", usual_config, steps)),
                testing::AllOf(testing::StartsWith("c.yaml:15: "), testing::HasSubstr(problem)));
  }
  const std::string check = "{name: c, credential: prd, steps: [{call: a}]}";
  EXPECT_THAT(problems_in(usual_config + "    checks: [" + check + ", " + check + "]\n"),
              testing::AllOf(testing::HasSubstr("did you mean 'prod'?"), testing::HasSubstr("duplicate name")));
}

TEST(Config, ATargetReplacesTheChecksOfTheDefaults) {
  const auto settings = parse_config(R"(defaults: {checks: [{name: c, steps: [{call: a}]}]}
targets: [{url: "https://a.example"}, {url: "https://b.example", checks: off}, {url: "https://c.example", checks: []}])");
  std::vector<std::size_t> counts;
  for (const auto& target : settings.value().targets) counts.push_back(target->step_checks.size());
  EXPECT_THAT(counts, testing::ElementsAre(1, 0, 0));
}

}  // namespace
}  // namespace mcpcanary
