#include "probes/http/reply_budget.hpp"
#include "probes/mcp/messages.hpp"
#include "probes/mcp/reply.hpp"
#include "probes/mcp/sse.hpp"
#include "tests/unit/helpers.hpp"

namespace mcpcanary::mcp {
namespace {

TEST(Sse, GivesTheSameEventsWhereverItsInputIsCut) {
  const std::string stream =
      "\xEF\xBB\xBFid: 1\r\nretry: 750\r\ndata:\r\n\r\n: comment\n\nevent: endpoint\rdata:/a\r\rdata: x\ndata:  y\nid: "
      "2\n\ndata: unfinished\n";
  for (std::size_t first = 0; first <= stream.size(); ++first) {
    for (std::size_t second = first; second <= stream.size(); ++second) {
      SseParser parser;
      std::vector<SseEvent> events;
      for (const auto& piece : {stream.substr(0, first), stream.substr(first, second - first), stream.substr(second)}) {
        for (const SseEvent& event : parser.feed(piece)) events.push_back(event);
      }
      ASSERT_THAT(events, ElementsAre(SseEvent{"endpoint", "/a"}, SseEvent{"message", "x\n y"}))
          << first << " " << second;
      ASSERT_EQ(std::pair(parser.last_id(), parser.retry()),
                std::pair(std::string("2"), std::optional<Duration>(750ms)));
    }
  }
}

TEST(Sse, GivesTheSameEventsForAnyStreamInAnyPieces) {
  check_property([] {
    const auto words = *rc::gen::container<std::vector<std::string>>(
        rc::gen::element<std::string>("data", "id", "event", ":", " ", "x", "\r", "\n", "\n", "\xEF\xBB\xBF"));
    const std::string stream = join(words, "");
    SseParser parser;
    std::vector<SseEvent> events;
    for (std::size_t at = 0, size = 0; at < stream.size(); at += size) {
      size = *rc::gen::inRange<std::size_t>(1, 6);
      for (const SseEvent& event : parser.feed(stream.substr(at, size))) events.push_back(event);
    }
    RC_ASSERT(events == SseParser().feed(stream));
  });
}

TEST(ToolDigests, IgnoreOrderButNotMeaning) {
  const auto digest = [](const char* schema) {
    return contract::digest_of({{"name", "t"}, {"inputSchema", Json::parse(schema)}}, contract::Definition::wanted);
  };
  const ToolDigest original = digest(R"({"required":["a","b"],"properties":{"a":{},"b":{}}})");
  EXPECT_EQ(original, digest(R"({"properties":{"b":{},"a":{}},"required":["b","a"]})"));
  EXPECT_NE(original, digest(R"({"required":["a"],"properties":{"a":{},"b":{}}})"));
}

TEST(ParameterHeaders, MirrorAnnotatedArguments) {
  const Json schema = Json::parse(
      R"({"properties":{"site":{"type":"string","x-mcp-header":"Site"},"n":{"type":"integer","x-mcp-header":"N"}}})");
  EXPECT_EQ(parameter_headers(schema, {{"site", "Zürich"}, {"n", 3}}).value(),
            (Fields{{"Mcp-Param-N", "3"}, {"Mcp-Param-Site", "=?base64?WsO8cmljaA==?="}}));
  EXPECT_THAT(parameter_headers(schema, {{"site", nullptr}}).value(), IsEmpty());
  EXPECT_FALSE(parameter_headers(Json::parse(R"({"properties":{"a":{"type":"string","x-mcp-header":"A\r\nB"}}})"),
                                 Json::object()));
}

TEST(ReplyBudget, DropsTheLargestReplyThatIsNotWhole) {
  constexpr std::size_t mebibyte = limits::mebibyte;
  http::ReplyBudget budget(10 * mebibyte);
  std::string dropped;
  http::ReplyBudget::Share whole(budget, [&] { dropped += "whole"; });
  http::ReplyBudget::Share large(budget, [&] { dropped += "large"; });
  http::ReplyBudget::Share small(budget, [&] { dropped += "small"; });
  whole.grow(5 * mebibyte);
  EXPECT_FALSE(budget.congested());
  whole.complete();
  EXPECT_TRUE(budget.congested());
  large.grow(4 * mebibyte);
  small.grow(2 * mebibyte);
  EXPECT_EQ(dropped, "large");
  EXPECT_EQ(budget.used(), 7 * mebibyte);
}

TEST(Reply, HasToolsOnlyInTheResponseToTheListing) {
  const std::string text =
      R"([{"id":1,"result":{"tools":[{"name":"other"}]}},{"id":2,"result":{"tools":[{"name":"t"}]}}])";
  const Reply reply = parse_reply(text, Listing{2}).value();
  ASSERT_TRUE(reply.tools);
  EXPECT_THAT(reply.tools->digests, ElementsAre(testing::Key("t")));
  EXPECT_FALSE(parse_reply(text, std::nullopt).value().tools);
  EXPECT_NE(parse_reply(R"({"id":2,"result":{"tools":[7]}})", Listing{2}).value().tools.value().problem, "");
}

}  // namespace
}  // namespace mcpcanary::mcp
