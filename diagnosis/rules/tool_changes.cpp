#include "diagnosis/rules/tool_changes.hpp"

#include <algorithm>
#include <utility>

namespace mcpcanary {

ToolChanges::Result ToolChanges::observe(const SharedTools& known, const SharedTools& listed, int threshold) {
  Result result;
  auto earlier = std::exchange(differences_, {});
  if (known == listed || *known == *listed) return result;

  ToolDigests lasting = *known;
  const auto has_lasted = [&](const std::string& name, std::size_t part, std::uint64_t value) {
    const Difference before = earlier[name].at(part);
    const bool repeated = before.lists > 0 && before.value == value;
    result.steady &= before.lists > 0 && !repeated;
    const int lists = repeated ? std::min(before.lists + 1, threshold) : 1;
    differences_[name].at(part) = {value, lists};
    return lists >= threshold;
  };
  for (const auto& tool : *known) {
    if (!listed->contains(tool.first) && has_lasted(tool.first, 0, 0)) lasting.erase(tool.first);
  }
  for (const auto& [name, digest] : *listed) {
    const auto kept = lasting.find(name);
    if (kept == lasting.end()) {
      if (has_lasted(name, 0, 1)) lasting[name] = digest;
      continue;
    }
    if (kept->second.schemas != digest.schemas && has_lasted(name, 1, digest.schemas))
      kept->second.schemas = digest.schemas;
    if (kept->second.description != digest.description && has_lasted(name, 2, digest.description))
      kept->second.description = digest.description;
  }
  if (lasting != *known)
    result.lasting = lasting == *listed ? listed : std::make_shared<ToolDigests>(std::move(lasting));
  return result;
}

}  // namespace mcpcanary
