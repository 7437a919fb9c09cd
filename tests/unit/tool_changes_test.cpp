#include "diagnosis/rules/tool_changes.hpp"

#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

SharedTools tools_of(ToolDigests digests) { return std::make_shared<ToolDigests>(std::move(digests)); }

TEST(ToolChanges, LastEachByItselfWhateverElseDiffersEveryTime) {
  const SharedTools known = tools_of({{"clock", {1, 1}}, {"gone", {1, 1}}});
  ToolChanges changes;
  const auto listing = [&](std::uint64_t stamp) {
    return changes.observe(known, tools_of({{"clock", {2, stamp}}, {"new", {stamp, 1}}, {std::to_string(stamp), {}}}),
                           2);
  };
  EXPECT_EQ(listing(10).lasting, nullptr);
  EXPECT_EQ(*listing(11).lasting, (ToolDigests{{"clock", {2, 1}}, {"new", {11, 1}}}));
}

TEST(ToolChanges, DoNotLastWhileReplicasAlternate) {
  const SharedTools known = tools_of({{"a", {1, 1}}});
  ToolChanges changes;
  for (int probe = 0; probe < 6; ++probe) {
    const auto result = changes.observe(known, probe % 2 == 0 ? tools_of({{"a", {2, 1}}, {"b", {}}}) : known, 2);
    EXPECT_EQ(result.lasting, nullptr);
    EXPECT_EQ(result.steady, probe % 2 == 1);
  }
}

}  // namespace
}  // namespace mcpcanary
