#include "diagnosis/rules/tool_changes.hpp"

#include <algorithm>
#include <utility>

namespace mcpcanary {

SharedTools ToolChanges::observe(const SharedTools& known, const SharedTools& listed) {
  auto earlier = std::exchange(differences_, {});
  if (known == listed || *known == *listed) return nullptr;
  ToolDigests changed = *listed;
  const bool names_come_and_go =
      std::ranges::any_of(earlier, [&](const auto& tool) { return !listed->contains(tool.first); });
  std::erase_if(changed, [&](const auto& tool) {
    if (known->contains(tool.first)) return false;
    differences_[tool.first];
    return names_come_and_go && !earlier.contains(tool.first);
  });
  for (auto& [name, digest] : changed) {
    const auto usual = known->find(name);
    if (usual == known->end()) continue;
    for (const auto part : {&ToolDigest::schemas, &ToolDigest::description}) {
      if (digest.*part == usual->second.*part) continue;
      differences_[name].*part = digest.*part;
      if (earlier[name].*part != 0 && earlier[name].*part != digest.*part) digest.*part = usual->second.*part;
    }
  }
  if (changed == *known) return nullptr;
  return changed == *listed ? listed : std::make_shared<ToolDigests>(std::move(changed));
}

}  // namespace mcpcanary
