#pragma once

#include <algorithm>
#include <utility>

#include "diagnosis/tools.hpp"

namespace mcpcanary {

/// Tells the changes of a tool list from the parts that differ every time, as with a timestamp. Each tool's presence,
/// schemas and description count apart, so that such a part hides no other.
class ToolChanges {
 public:
  /// The known list with the changes that `listed` shows. Null if there are none.
  SharedTools observe(const SharedTools& known, const SharedTools& listed) {
    auto earlier = std::exchange(differences_, {});
    if (known == listed || *known == *listed) return nullptr;
    const bool names_come_and_go =
        std::ranges::any_of(earlier, [&](auto& tool) { return !listed->contains(tool.first); });
    ToolDigests changed;
    for (const auto& [name, digest] : *listed) {
      if (!known->contains(name)) {
        differences_[name];
        if (!names_come_and_go || earlier.contains(name)) changed[name] = digest;
        continue;
      }
      changed[name] = known->at(name);
      for (const auto part : {&ToolDigest::schemas, &ToolDigest::description}) {
        if (digest.*part == changed[name].*part) continue;
        differences_[name].*part = digest.*part;
        if (earlier[name].*part == 0 || earlier[name].*part == digest.*part) changed[name].*part = digest.*part;
      }
      if (changed[name] != known->at(name) || !changed[name].definition) changed[name].definition = digest.definition;
    }
    if (changed == *known) return nullptr;
    return changed == *listed ? listed : std::make_shared<ToolDigests>(std::move(changed));
  }

 private:
  /// By the name of the tool: its schemas and its description, where the last list had others than the known ones,
  /// and an empty entry for a tool that it had besides those.
  ToolDigests differences_;
};

}  // namespace mcpcanary
