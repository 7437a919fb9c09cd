#include "daemon/engine/reload_plan.hpp"

#include "config/load.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

Settings settings_with(const std::string& patch) {
  Json config = Json::parse(R"({
    "credentials": {"main": {"issuer": "https://auth.example", "client_id": "canary", "client_secret": "one"}},
    "targets": [{"name": "search", "url": "https://search.example/mcp", "credential": "main"}]})");
  config = config.patch(Json::parse(patch));
  return parse_settings(dump(config), "/etc/mcpcanary/config.yaml").value();
}

std::string setting(const std::string& path, const Json& value) {
  return dump(Json::array({{{"op", "add"}, {"path", path}, {"value", value}}}));
}

TEST(ReloadPlan, TouchesOnlyWhatAnEditConcerns) {
  const Layout running = lay_out(settings_with("[]"), {});
  // The steps of the issuer, the credential and the target.
  const std::map<std::string, std::string> edits = {
      {"[]", "keep keep keep"},
      {setting("/retention", "1d"), "keep keep keep"},
      {setting("/targets/0/labels", {{"team", "a"}}), "keep keep rebind"},
      {setting("/targets/0/url", "https://new.example/mcp"), "keep rebind replace"},
      {setting("/credentials/main/client_secret", "two"), "replace rebind keep"},
      {setting("/credentials/main/scopes", "read"), "replace replace replace"},
      {setting("/credentials/main/resource", "none"), "replace rebind replace"},
      {R"([{"op": "remove", "path": "/targets/0/credential"}])", "retire retire replace"}};
  for (const auto& [edit, expected] : edits) {
    const ReloadPlan plan = plan_reload(running, settings_with(edit), {});
    EXPECT_EQ(fmt::format("{} {} {}", name_of(plan.issuers.at("https://auth.example")),
                          name_of(plan.credentials.at("main")), name_of(plan.targets.at("search"))),
              expected)
        << edit;
  }
}

TEST(ReloadPlan, GivesALedgerThatWasNamedAfterItsJwksToTheIssuerThere) {
  // As the first format stored it, without an address.
  const KeyHistories known = {{"https://auth.example/jwks", {}}, {"https://elsewhere.example", {}}};
  const Settings settings = settings_with(setting("/credentials/main/jwks_url", "https://auth.example/jwks?v=2"));
  EXPECT_THAT(plan_reload({}, settings, known).renamed_issuers,
              ElementsAre(testing::Pair("https://auth.example/jwks", "https://auth.example")));
}

TEST(Layout, GivesOneLedgerToEveryWayOfNamingAJwks) {
  const std::string client = "client_id: c, client_secret: s";
  const std::string text = fmt::format(R"(
credentials:
  a: {{{0}, issuer: "https://auth.example"}}
  b: {{{0}, issuer: "https://auth.example", jwks_url: "https://auth.example/jwks"}}
  c: {{{0}, token_url: "https://auth.example/token", jwks_url: "https://AUTH.example:443/jwks"}}
targets:
  - {{url: "https://a.example", credential: a}}
  - {{url: "https://b.example", credential: b}}
  - {{url: "https://c.example", credential: c}}
)",
                                       client);
  const Layout layout = lay_out(parse_settings(text, "config.yaml").value(), {});
  ASSERT_EQ(layout.issuers.size(), 1);
  EXPECT_THAT(layout.issuers.at("https://auth.example").credentials, ElementsAre("a", "b", "c"));
}

TEST(Layout, KeepsTheIdentityUnderWhichTheFirstFormatStoredTokens) {
  EXPECT_EQ(lay_out(settings_with("[]"), {}).credentials.at("main").identity, "c49c2ae9a1d788cf38fd3ddf31d3c36d");
}

TEST(Layout, LeavesAStoredLedgerWithItsJwksWhenAnotherWantsItsName) {
  Settings settings = settings_with(setting("/credentials/main/jwks_url", "https://auth.example/main"));
  const auto added = std::make_shared<CredentialSettings>(*settings.credentials.at("main"));
  added->name = "added";
  added->jwks_url = Url::parse("https://auth.example/added").value();
  settings.credentials["added"] = added;
  settings.targets.push_back(
      std::make_shared<TargetSettings>(TargetSettings{{.name = "second", .credential = "added"}}));

  const Layout layout = lay_out(settings, {{"https://auth.example", {{.jwks_address = "https://auth.example/main"}}}});
  EXPECT_EQ(layout.credentials.at("main").issuer, "https://auth.example");
  EXPECT_EQ(layout.credentials.at("added").issuer, "https://auth.example (added)");
}

}  // namespace
}  // namespace mcpcanary
