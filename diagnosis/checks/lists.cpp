#include "diagnosis/checks/turn.hpp"
#include "diagnosis/rules/list_wording.hpp"

namespace mcpcanary::correlation {
namespace {

bool same_names(const ToolDigests& one, const ToolDigests& other) {
  return std::equal(one.begin(), one.end(), other.begin(), other.end(),
                    [](const auto& left, const auto& right) { return left.first == right.first; });
}

/// Whether two lists differ only in tools that clients refuse, which is then the news.
bool differ_only_in(const std::vector<std::string>& flawed, ToolDigests one, ToolDigests other) {
  for (const std::string& tool : flawed) {
    one.erase(tool);
    other.erase(tool);
  }
  return one == other;
}

std::uint64_t digest_of(const ToolDigests& tools) {
  std::uint64_t digest = 1;
  for (const auto& [name, tool] : tools)
    digest = ((digest * 31 + stable_hash(name)) * 31 + tool.schemas) * 31 + tool.description;
  return digest;
}

void keep_tools(Turn& turn, TargetRecord& target, SharedTools listed) {
  target.tools.known = {target.policy->url.shown(), std::move(listed)};
  turn.ask(SaveTools{target.policy->name, target.tools.known});
}

bool is_known_empty(const Turn& turn, const Subject& check) {
  const Fault* fault = turn.state.faults.find(check);
  return fault != nullptr && fault->hurts != Hurts::nobody;
}

/// A change that every session shows becomes the known list. One that only some show stays a fault while it lasts.
void note_changed_tools(Turn& turn, TargetRecord& target, SharedTools changed) {
  Faults& faults = turn.state.faults;
  const std::string& name = target.policy->name;
  const ToolDigests& known = *target.tools.known.digests;
  const Subject notice = target_subject(name, Topic::tools);
  const Subject check{Scope::target, name, Topic::tools, "pending"};
  const bool was_empty = is_known_empty(turn, notice);
  if (was_empty && changed->empty()) return faults.interrupt(notice);
  Fault fault = fault_for(target, changed->empty() ? tools_gone(name, known) : *tools_changed(name, known, *changed));
  if (changed->empty()) fault.hurts = Hurts::signed_in;
  const std::uint64_t way = digest_of(*changed);
  note_failure(turn, target, check, {way}, fault);
  if (faults.tries(check).extent() != Extent::total || faults.tries(check).standing().way != way) return;
  faults.drop(notice, was_empty ? "It lists tools again" : "The tools changed again");
  faults.prove(notice, std::move(fault), turn.now.wall);
  faults.succeed(check, notice);
  // The last list with tools stays the known one, so that their return is no change.
  if (!changed->empty()) keep_tools(turn, target, std::move(changed));
}

void check_for_changes(Turn& turn, TargetRecord& target, const ProbeFinished& probe) {
  const TargetPolicy& policy = *target.policy;
  ToolsRecord& tools = target.tools;
  const SharedTools& listed = probe.tools;
  // Another SDK spells the same schemas differently, so across an upgrade only the names are compared.
  const std::string earlier_version = std::exchange(tools.protocol_version, probe.protocol_version);
  const bool first_list = tools.known.url != policy.url.shown() || !tools.known.digests;
  const bool upgraded = !first_list && !earlier_version.empty() && earlier_version != probe.protocol_version &&
                        same_names(*listed, *tools.known.digests);
  if (first_list || (upgraded && *listed != *tools.known.digests)) {
    tools.changes = {};
    return keep_tools(turn, target, listed);
  }
  std::vector<std::string>& flawed = target.baseline.flawed_tools;
  SharedTools changed = tools.changes.observe(tools.known.digests, listed);
  if (changed && (flawed.empty() || !differ_only_in(flawed, *tools.known.digests, *changed)))
    return note_changed_tools(turn, target, std::move(changed));
  // Targets that list the same tools then share one copy.
  if (listed != tools.known.digests && *listed == *tools.known.digests) tools.known.digests = listed;
  if (!flawed.empty() && probe.flaws.empty() &&
      !turn.state.faults.tries(target_subject(policy.name, Topic::tool_list)).troubled()) {
    if (changed) keep_tools(turn, target, std::move(changed));
    flawed.clear();
    save_baseline(turn, target);
  }
  const Subject notice = target_subject(policy.name, Topic::tools);
  note_success(turn, target, {Scope::target, policy.name, Topic::tools, "pending"}, "The tools are steady");
  note_success(turn, target, notice,
               is_known_empty(turn, notice) ? "It lists its tools again" : "The tools are steady");
}

void remember_flawed_tools(Turn& turn, TargetRecord& target, const ToolFlaws& flaws) {
  std::vector<std::string> flawed;
  for (const auto* each : {&flaws.fatal, &flaws.dropped}) {
    for (const auto& flaw : *each) flawed.push_back(flaw.first);
  }
  if (std::exchange(target.baseline.flawed_tools, flawed) != flawed) save_baseline(turn, target);
}

// A list that clients reject and one from which they only drop a tool are checked apart, since only the first pages.
void check_flaws(Turn& turn, TargetRecord& target, const ProbeFinished& probe, const Verdict& verdict) {
  const Subject whole = target_subject(target.policy->name, Topic::tool_list);
  const Subject single{Scope::target, whole.owner, Topic::tool_list, "tool"};
  const bool lost = !probe.flaws.fatal.empty();
  if (!lost && !probe.tools->empty() && !std::exchange(target.baseline.usable_list, true)) save_baseline(turn, target);
  if (!lost)
    note_success(turn, target, whole,
                 probe.flaws.empty() ? "Clients accept its tools again" : "Clients accept the list again");
  if (probe.flaws.empty()) return note_success(turn, target, single, "Clients accept its tools again");
  remember_flawed_tools(turn, target, probe.flaws);
  // A failed call of the same tool already says it.
  if (!lost && verdict.own && verdict.own->trial.first().tool_failed()) return;
  Fault fault =
      fault_for(target, tools_refused(whole.owner, probe.flaws, probe.protocol_version, target.baseline.usable_list));
  fault.finding.subject = lost ? whole : single;
  fault.hurts = lost ? Hurts::signed_in : Hurts::nobody;
  note_failure(turn, target, lost ? whole : single, {1}, std::move(fault));
  if (lost && turn.state.faults.find(whole) != nullptr) turn.state.faults.succeed(single, whole);
}

}  // namespace

void check_lists(Turn& turn, TargetRecord& target, ProbeFinished& probe, const Verdict& verdict) {
  if (!probe.tools) return;
  check_flaws(turn, target, probe, verdict);
  if (const Subject check = target_subject(target.policy->name, Topic::other_lists);
      probe.other_lists && !verdict.own) {
    const std::string& failure = *probe.other_lists;
    failure.empty() ? note_success(turn, target, check)
                    : note_failure(turn, target, check, {1}, fault_for(target, other_list_fails(check.owner, failure)));
  }
  if (target.policy->tools_changed) check_for_changes(turn, target, probe);
}

void accept_empty_list(Turn& turn, TargetRecord& target) {
  const Subject check = target_subject(target.policy->name, Topic::tools);
  if (!is_known_empty(turn, check)) return;
  keep_tools(turn, target, std::make_shared<ToolDigests>());
  turn.state.faults.drop(check, "The empty list was accepted");
}

}  // namespace mcpcanary::correlation
