#include "base/url.hpp"
#include "daemon/watch/schedule.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

TEST(Durations, AreReadWithUnitsAndSums) {
  const std::map<std::string, Duration> cases = {{"250ms", 250ms}, {"60s", 60s},    {"60 s", 60s},
                                                 {"1h30m", 90min}, {"1.5h", 90min}, {"90d", 90 * one_day}};
  for (const auto& [text, duration] : cases) EXPECT_EQ(parse_duration(text), duration) << text;
}

TEST(Durations, ThatAreUnclearOrAbsurdAreRefused) {
  for (const char* text : {"", "s", "-5s", "5x", "1h30", "1e400s", "99999999999999999999d", "nans"})
    EXPECT_FALSE(parse_duration(text)) << text;
  EXPECT_THAT(parse_duration("60").error(), HasSubstr("60s"));
}

TEST(Times, AreReadInAnyZoneAndWrittenInUtc) {
  EXPECT_EQ(parse_time("2026-01-01T13:30:00+01:30"), noon);
  EXPECT_EQ(parse_time("2026-01-01"), noon - 12h);
  EXPECT_FALSE(parse_time("2026-02-30"));
  EXPECT_EQ(rfc3339(noon + 250ms), "2026-01-01T12:00:00.250Z");
  EXPECT_EQ(clock_time(noon + 1h, noon), "13:00:00 UTC");
  EXPECT_EQ(clock_time(noon + one_day, noon), "2026-01-02 12:00:00 UTC");
}

TEST(OutsideText, BecomesOneShortLineOfUtf8) {
  check_property([](const std::string& text) {
    const std::string shown = printable(text, 40);
    RC_ASSERT(is_utf8(shown) && !has_control_characters(shown) && shown.size() <= 40U);
  });
}

TEST(OutsideText, LosesSecretsTheirFragmentsAndAnyJwt) {
  const Secret secret("abcdefghijklmnopqrstuvwxyz+/");
  EXPECT_EQ(scrub("a abcdefghijklmnopqrstuvwxyz+/ b", {secret}), "a [redacted] b");
  EXPECT_EQ(scrub("starts abcdefghijklmnop, and", {secret}), "starts [redacted], and");
  EXPECT_EQ(scrub("x=abcdefghijklmnopqrstuvwxyz%2B%2F", {secret}), "x=[redacted]");
  EXPECT_EQ(scrub("got eyJhbGciOiJub25lIn0.e30.c2ln", {}), "got [redacted]");
}

TEST(OutsideText, LosesASecretInBase64OrHexWhereverTheEncodingBegins) {
  for (const std::string text : {"hunter2", "s3+cr%t/ of the client?>~", "eyJhbGciOiJub25lIn0.e30.c2ln"}) {
    const std::vector<Secret> secrets = {Secret(text.starts_with("eyJ") ? "" : text)};
    for (const std::string before : {"", "a", "id", "id:", "Bearer "}) {
      const std::string plain = before + text;
      for (const std::string& quote : {base64(plain), base64url(plain), form_escape(base64(plain)), hex(plain),
                                       base64(base64(plain)), "x" + base64url(before + form_escape(text))}) {
        EXPECT_THAT(scrub("got " + quote + " here", secrets), testing::MatchesRegex("got \\[redacted\\]=* here"))
            << quote;
      }
    }
  }
}

TEST(OutsideText, LosesARememberedSecretAndKeepsOtherIdentifiers) {
  const std::string earlier = "1//0gQx7-LmPz_9vTn4/KcWb2RyUe8HsJd5AoFi3Nt6Gq1Xl";
  const std::string harmless = "request 7f3c9a1e-52bd-4c86-9e07-d41a6b0f83c2 at /api/v2/" + base64("a harmless cursor");
  EXPECT_EQ(scrub(earlier, {}), earlier);
  remember_secret(Secret(earlier));
  for (const std::string& quote : {earlier, earlier.substr(5, 25), base64url("old " + earlier)})
    EXPECT_EQ(scrub("was: " + quote, {}), "was: [redacted]");
  EXPECT_EQ(scrub(harmless, {Secret(earlier)}), harmless);
}

TEST(OutsideJson, IsRefusedPastTheNestingLimit) {
  const auto nested = [](int depth) { return std::string(depth, '[') + std::string(depth, ']'); };
  EXPECT_TRUE(parse_json(nested(64)));
  EXPECT_THAT(parse_json(nested(65)).error(), HasSubstr("64"));
}

TEST(Urls, ArePrivateOnlyOverTlsOrOnLoopback) {
  const std::map<std::string, bool> cases = {
      {"https://a.example", true},          {"http://127.8.0.1", true},  {"http://[::1]:80", true},
      {"http://localhost", true},           {"http://a.example", false}, {"http://127.0.0.1.example", false},
      {"http://localhost@a.example", false}};
  for (const auto& [text, is_private] : cases) EXPECT_EQ(Url::parse(text)->is_private(), is_private) << text;
  EXPECT_EQ(Url::parse("https://u:p@a.example:443/mcp?key=k")->shown(), "https://a.example/mcp");
}

TEST(Schedule, StaysOnItsGridAndSkipsWhatItMissed) {
  check_property([](std::int32_t offset_ms, std::uint16_t interval_ms) {
    const Instant anchor = Instant(1000 * one_day);
    const Duration interval(interval_ms + 1);
    const Instant now = anchor + Duration(offset_ms);
    const Instant next = next_on_grid(anchor, interval, now);
    RC_ASSERT(next > now && next <= now + interval && (next - anchor) % interval == 0ms);
  });
}

TEST(Schedule, SpreadsTargetsEvenly) {
  std::map<std::int64_t, int> per_second;
  for (std::size_t target = 0; target < 6000; ++target) ++per_second[phase_of(target, 60s) / 1s % 60];
  ASSERT_EQ(per_second.size(), 60);
  for (const auto& [second, count] : per_second) EXPECT_NEAR(count, 100, 5) << second;
}

}  // namespace
}  // namespace mcpcanary
