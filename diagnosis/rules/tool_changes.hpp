#pragma once

#include <array>

#include "diagnosis/tools.hpp"

namespace mcpcanary {

/// Tells the changes of a tool list that last from those that do not, as in a rolling deploy. Each tool's presence,
/// schemas and description count apart, so that one which differs every time, as with a timestamp, hides no other.
class ToolChanges {
 public:
  struct Result {
    /// The known list with the changes that `threshold` lists in a row have shown. Null if there are none.
    SharedTools lasting;
    /// Whether the list is the known one, but for parts that differ every time.
    bool steady = true;
  };

  Result observe(const SharedTools& known, const SharedTools& listed, int threshold);

 private:
  /// How many lists in a row have shown one part with this value, which is not the known one.
  struct Difference {
    std::uint64_t value = 0;
    int lists = 0;
  };

  /// By the name of the tool: its presence, its schemas and its description.
  std::map<std::string, std::array<Difference, 3>> differences_;
};

}  // namespace mcpcanary
