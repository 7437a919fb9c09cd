#include "diagnosis/rules/list_wording.hpp"

#include "base/text.hpp"

namespace mcpcanary {
namespace {

/// A protocol_error that a probe gets past, and that so has an incident of its own.
Finding list_warning(const std::string& target, Topic topic, std::string summary, std::string remedy) {
  return {.subject = {Scope::target, target, topic},
          .cause = Cause::protocol_error,
          .severity = Severity::warning,
          .summary = std::move(summary),
          .remedy = std::move(remedy)};
}

}  // namespace

std::optional<Finding> tools_changed(const std::string& target, const ToolDigests& before, const ToolDigests& after) {
  std::map<std::string, std::vector<std::string>> changes;
  for (const auto& [name, digest] : after) {
    const auto earlier = before.find(name);
    if (earlier == before.end()) {
      changes["added"].push_back(name);
    } else if (earlier->second != digest) {
      changes[earlier->second.schemas == digest.schemas ? "changed the description of" : "changed the schema of"]
          .push_back(name);
    }
  }
  for (const auto& tool : before) {
    if (!after.contains(tool.first)) changes["removed"].push_back(tool.first);
  }
  if (changes.empty()) return std::nullopt;
  std::vector<std::string> briefly;
  std::vector<std::string> in_full;
  for (const auto& [what, names] : changes) {
    briefly.push_back(what + " " + printable(join_some(names)));
    in_full.push_back("It " + what + " " + printable(join_some(names, 50), 2000));
  }
  Finding finding = finding_of(Cause::tools_changed, target, {{"detail", join(briefly, "; ")}});
  finding.evidence = std::move(in_full);
  finding.wording_key = finding.summary;
  return finding;
}

Finding tools_gone(const std::string& target, const ToolDigests& before) {
  Finding finding = *tools_changed(target, before, {});
  finding.summary += " Its list is now empty.";
  finding.remedy =
      "Check the server's last deploy, and whatever it loads its tools from. If it is meant to have none, "
      "`mcpcanary incidents ack` accepts that.";
  return finding;
}

Finding tools_refused(const std::string& target, const ToolFlaws& flaws, const std::string& revision, bool was_usable) {
  constexpr std::size_t most_named = 10;
  const bool lost = !flaws.fatal.empty();
  const auto& [tool, why] = *(lost ? flaws.fatal : flaws.dropped).begin();
  Finding finding = list_warning(
      target, Topic::tool_list,
      lost ? fmt::format("Clients reject the whole tool list of {}, because of the tool {}: {}.", target, tool, why)
           : fmt::format("Clients drop the tool {} of {}, because {}.", tool, target, why),
      "Correct that tool's definition, or roll back the release that brought it.");
  if (lost && was_usable) finding.severity = Severity::critical;
  finding.evidence = {fmt::format("The list was checked by the rules of revision {}", revision)};
  for (const auto* each : {&flaws.fatal, &flaws.dropped}) {
    for (const auto& flaw : *each) {
      if (finding.evidence.size() <= most_named)
        finding.evidence.push_back("In the tool " + flaw.first + ", " + flaw.second);
    }
  }
  finding.wording_key = finding.summary;
  return finding;
}

Finding other_list_fails(const std::string& target, const std::string& detail) {
  Finding finding =
      list_warning(target, Topic::other_lists,
                   fmt::format("{} lists its tools, but not all else that it declares: {}.", target, detail),
                   "Read the server's log for that request. If only its tools matter, set tools_only on the target.");
  finding.evidence = {detail};
  return finding;
}

}  // namespace mcpcanary
