#include "diagnosis/correlator/turn.hpp"
#include "diagnosis/rules/list_wording.hpp"

namespace mcpcanary::correlation {
namespace {

bool same_names(const ToolDigests& one, const ToolDigests& other) {
  return std::equal(one.begin(), one.end(), other.begin(), other.end(),
                    [](const auto& left, const auto& right) { return left.first == right.first; });
}

/// Whether two lists differ only in tools that clients refuse, which is then the news.
bool differ_only_in(const ToolFlaws& flaws, ToolDigests one, ToolDigests other) {
  const auto flawed = [&](const auto& tool) { return flaws.names(tool.first); };
  std::erase_if(one, flawed);
  std::erase_if(other, flawed);
  return one == other;
}

void keep_tools(Turn& turn, TargetRecord& target, SharedTools listed) {
  ToolsRecord& tools = target.tools;
  tools.steady_in_a_row = 0;
  tools.known = {target.policy->url.shown(), std::move(listed)};
  turn.ask(SaveTools{target.policy->name, tools.known});
}

bool is_known_empty(const Turn& turn, const Subject& subject) {
  const Incident* open = turn.state.incidents.find(subject);
  return open != nullptr && open->finding.wording_key == empty_list_key;
}

/// `listed` has the changes that have lasted for long enough.
void report_changed_tools(Turn& turn, TargetRecord& target, SharedTools listed) {
  ToolsRecord& tools = target.tools;
  const std::string& name = target.policy->name;
  const Subject subject = target_subject(name, Topic::tools);
  const bool was_empty = is_known_empty(turn, subject);
  // The last list with tools stays the known one, so that their return is no change.
  if (listed->empty()) {
    if (!was_empty) turn.state.incidents.close(subject, "The tools changed again", turn.now.wall);
    return report_for_target(turn, target, tools_gone(name, *tools.known.digests));
  }
  if (!tools.flaws || !differ_only_in(*tools.flaws, *tools.known.digests, *listed)) {
    turn.state.incidents.close(subject, was_empty ? "It lists tools again" : "The tools changed again", turn.now.wall);
    report_for_target(turn, target, *tools_changed(name, *tools.known.digests, *listed));
  }
  keep_tools(turn, target, std::move(listed));
}

void check_for_changes(Turn& turn, TargetRecord& target, SharedTools listed, const std::string& protocol_version) {
  const TargetPolicy& policy = *target.policy;
  ToolsRecord& tools = target.tools;
  const Subject subject = target_subject(policy.name, Topic::tools);
  // Another SDK spells the same schemas differently, so across an upgrade only the names are compared.
  const std::string earlier_version = std::exchange(tools.protocol_version, protocol_version);
  const bool first_list = tools.known.url != policy.url.shown() || !tools.known.digests;
  const bool upgraded = !first_list && !earlier_version.empty() && earlier_version != protocol_version &&
                        same_names(*listed, *tools.known.digests);
  if (first_list || (upgraded && *listed != *tools.known.digests)) {
    tools.changes = {};
    return keep_tools(turn, target, std::move(listed));
  }
  auto [lasting, steady] = tools.changes.observe(tools.known.digests, listed, policy.cadence.failure_threshold);
  tools.steady_in_a_row = steady ? std::min(tools.steady_in_a_row + 1, Streak::longest) : 0;
  if (lasting) return report_changed_tools(turn, target, std::move(lasting));
  if (!steady) return;
  // Targets that list the same tools then share one copy.
  if (listed != tools.known.digests && *listed == *tools.known.digests) tools.known.digests = std::move(listed);
  if (tools.usable.failures == 0) tools.flaws.reset();
  if (tools.steady_in_a_row < policy.cadence.success_threshold) return;
  turn.state.incidents.recover(
      subject, is_known_empty(turn, subject) ? "It lists its tools again" : "The tools are steady", turn.now.wall);
}

/// Which tools clients refused is not stored. After a restart, new schemas that end that incident are only its repair.
void accept_repair_after_restart(Turn& turn, TargetRecord& target, const ProbeFinished& probe) {
  const ToolsRecord& tools = target.tools;
  if (tools.flaws || !probe.flaws.empty() || !tools.known.digests ||
      turn.state.incidents.find(target_subject(target.policy->name, Topic::tool_list)) == nullptr)
    return;
  const auto same_but_for_schemas = [](const auto& one, const auto& other) {
    return one.first == other.first && one.second.description == other.second.description;
  };
  const ToolDigests& known = *tools.known.digests;
  if (known != *probe.tools &&
      std::equal(known.begin(), known.end(), probe.tools->begin(), probe.tools->end(), same_but_for_schemas))
    keep_tools(turn, target, probe.tools);
}

void check_flaws(Turn& turn, TargetRecord& target, const ProbeFinished& probe, Verdict& verdict) {
  const Cadence& cadence = target.policy->cadence;
  OpenIncidents& incidents = turn.state.incidents;
  ToolsRecord& tools = target.tools;
  const Subject subject = target_subject(target.policy->name, Topic::tool_list);
  const bool lost = !probe.flaws.fatal.empty();
  if (!lost && !probe.tools->empty() && !std::exchange(target.baseline.usable_list, true)) save_baseline(turn, target);
  if (probe.flaws.empty()) {
    tools.usable.pass();
    if (tools.usable.successes >= cadence.success_threshold)
      incidents.recover(subject, "Clients accept its tools again", turn.now.wall);
    return;
  }
  if (!lost && tools.flaws && !tools.flaws->fatal.empty())
    incidents.close(subject, "Clients accept the list again", turn.now.wall);
  tools.flaws = std::make_unique<ToolFlaws>(probe.flaws);
  // A failed call of the same tool already says it.
  if (!lost && verdict.own && verdict.own->cause == Cause::tool_failure) return;
  tools.usable.fail(probe.scheduled);
  Finding finding =
      tools_refused(target.policy->name, probe.flaws, probe.protocol_version, target.baseline.usable_list);
  if (lost) verdict.add_aside(finding, target.baseline.usable_list ? TargetState::down : TargetState::degraded);
  if (tools.usable.failures >= cadence.failure_threshold) report_for_target(turn, target, std::move(finding));
}

void check_other_lists(Turn& turn, TargetRecord& target, const std::string& failure, bool scheduled) {
  Run& run = target.tools.other_lists;
  failure.empty() ? run.pass() : run.fail(scheduled);
  if (run.failures >= target.policy->cadence.failure_threshold)
    report_for_target(turn, target, other_list_fails(target.policy->name, failure));
  if (run.successes >= target.policy->cadence.success_threshold)
    turn.state.incidents.recover(target_subject(target.policy->name, Topic::other_lists), "Recovered", turn.now.wall);
}

}  // namespace

void check_lists(Turn& turn, TargetRecord& target, ProbeFinished& probe, Verdict& verdict) {
  if (!probe.tools) return;
  accept_repair_after_restart(turn, target, probe);
  check_flaws(turn, target, probe, verdict);
  if (probe.other_lists && !verdict.own) check_other_lists(turn, target, *probe.other_lists, probe.scheduled);
  if (target.policy->tools_changed) check_for_changes(turn, target, std::move(probe.tools), probe.protocol_version);
}

void accept_empty_list(Turn& turn, TargetRecord& target) {
  const Subject subject = target_subject(target.policy->name, Topic::tools);
  if (!is_known_empty(turn, subject)) return;
  keep_tools(turn, target, std::make_shared<ToolDigests>());
  turn.state.incidents.close(subject, "The empty list was accepted", turn.now.wall);
}

}  // namespace mcpcanary::correlation
