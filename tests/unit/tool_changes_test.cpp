#include "diagnosis/rules/tool_changes.hpp"

#include "tests/unit/helpers.hpp"

namespace mcpcanary {
namespace {

SharedTools tools_of(ToolDigests digests) { return std::make_shared<ToolDigests>(std::move(digests)); }

TEST(ToolChanges, CountEachByItselfWhateverElseDiffersEveryTime) {
  const SharedTools known = tools_of({{"clock", {1, 1}}, {"gone", {1, 1}}});
  ToolChanges changes;
  const auto listing = [&](std::uint64_t stamp) {
    return changes.observe(known, tools_of({{"clock", {2, stamp}}, {"new", {7, 1}}, {std::to_string(stamp), {}}}));
  };
  listing(10);
  EXPECT_EQ(*listing(11), (ToolDigests{{"clock", {2, 1}}, {"new", {7, 1}}}));
}

TEST(ToolChanges, AreNoneInAListThatOnlyHasAnotherTimestamp) {
  const SharedTools known = tools_of({{"clock", {1, 1}}});
  ToolChanges changes;
  changes.observe(known, tools_of({{"clock", {1, 2}}}));
  EXPECT_EQ(changes.observe(known, tools_of({{"clock", {1, 3}}})), nullptr);
  EXPECT_EQ(changes.observe(known, known), nullptr);
}

}  // namespace
}  // namespace mcpcanary
