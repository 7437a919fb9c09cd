#pragma once

#include <array>

#include "diagnosis/tools.hpp"

namespace mcpcanary {

/// Tells the changes of a tool list from the parts that differ every time, as with a timestamp. Each tool's presence,
/// schemas and description count apart, so that such a part hides no other.
class ToolChanges {
 public:
  /// The known list with the changes that `listed` shows. Null if there are none.
  SharedTools observe(const SharedTools& known, const SharedTools& listed);

 private:
  /// By the name of the tool: its schemas and its description, where the last list had others than the known ones,
  /// and an empty entry for a tool that it had besides those.
  std::map<std::string, ToolDigest> differences_;
};

}  // namespace mcpcanary
