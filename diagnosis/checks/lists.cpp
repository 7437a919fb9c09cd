#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

Finding describe_changes(const ToolsCompared& compared) {
  const ToolDigests& before = *compared.before;
  const ToolDigests& after = *compared.after;
  std::map<std::string, std::vector<std::string>> changes;
  for (const auto& [name, digest] : after) {
    const ToolDigest* earlier = find_in(before, name);
    if (earlier == nullptr) {
      changes["added"].push_back(name);
    } else if (*earlier != digest) {
      const char* what = earlier->schemas == digest.schemas ? "changed the description of" : "changed the schema of";
      changes[what].push_back(name);
    }
  }
  for (const auto& tool : before) {
    if (!after.contains(tool.first)) changes["removed"].push_back(tool.first);
  }
  std::vector<std::string> briefly;
  briefly.reserve(changes.size());
  for (const auto& [what, names] : changes) briefly.push_back(what + " " + printable(join_some(names)));
  Finding finding = finding_of(Cause::tools_changed, compared.target, {{"detail", join(briefly, "; ")}});
  finding.wording_key = finding.summary;
  // An alert shows only the first lines, which a long run of names must not fill.
  if (changes.contains("removed"))
    finding.evidence = {"It removed " + printable(join_some(changes["removed"], 50), 2000)};
  std::ranges::move(compared.diff.in_words(), std::back_inserter(finding.evidence));
  if (changes.contains("added"))
    finding.evidence.push_back("It added " + printable(join_some(changes["added"], 50), 2000));
  if (const std::size_t breaks = compared.diff.count(ChangeKind::breaking) + changes["removed"].size(); breaks > 0)
    finding.summary += fmt::format(" This makes {} for its clients.", count_of(breaks, "breaking change"));
  if (compared.diff.gravest() == ChangeKind::wording && changes["added"].empty() && changes["removed"].empty())
    finding.severity = Severity::info;
  if (!after.empty()) return finding;
  finding.summary += " Its list is now empty.";
  finding.remedy =
      "Check the server's last deploy, and whatever it loads its tools from. If it is meant to have none, "
      "`mcpcanary incidents ack` accepts that.";
  return finding;
}

/// Whether two lists differ only in tools that clients refuse, which is then the news.
bool differ_only_in(const std::vector<std::string>& flawed, ToolDigests one, ToolDigests other) {
  for (const std::string& tool : flawed) one[tool] = other[tool];
  return one == other;
}

void keep_tools(Turn& turn, TargetRecord& target, SharedTools listed) {
  target.tools = {target.policy->url.shown(), std::move(listed)};
  turn.ask(SaveTools{target.name(), target.tools});
}

/// Targets that list the same tools then share one copy. Earlier releases stored no definitions.
void adopt_equal_list(Turn& turn, TargetRecord& target, const SharedTools& listed) {
  if (!has_definitions(*target.tools.digests) && has_definitions(*listed)) return keep_tools(turn, target, listed);
  target.tools.digests = listed;
}

bool is_known_empty(const Turn& turn, const TargetRecord& target) {
  const Fault* fault = turn.faults.find(target.check(Topic::tools));
  return fault != nullptr && fault->hurts != Hurts::nobody;
}

/// A change that every session shows becomes the known list. One that only some show stays a fault while it lasts.
void note_changed_tools(Turn& turn, TargetRecord& target, ToolsCompared& compared) {
  const Subject notice = target.check(Topic::tools);
  const Subject check = target.check(Topic::tools, "pending");
  const bool was_empty = is_known_empty(turn, target);
  SharedTools& changed = compared.after;
  Fault fault = fault_for(target, describe_changes(compared));
  if (changed->empty()) fault.hurts = Hurts::signed_in;
  std::uint64_t way = 1;
  for (const auto& [name, tool] : *changed)
    way = ((way * 31 + stable_hash(name)) * 31 + tool.schemas) * 31 + tool.description;
  note_failure(turn, target, check, fault, {way});
  if (turn.faults.tries(check).extent() != Extent::total || turn.faults.tries(check).standing().way != way) return;
  turn.faults.drop(notice, was_empty ? "It lists tools again" : "The tools changed again");
  turn.faults.prove(notice, std::move(fault), turn.now);
  turn.faults.succeed(check, notice);
  // The last list with tools stays the known one, so that their return is no change.
  if (!changed->empty()) keep_tools(turn, target, std::move(changed));
}

bool is_as_in_contract(const ContractDiff& diff) {
  return diff.problem.empty() && diff.total() == diff.changes.size() &&
         std::ranges::count(diff.changes, "tool", &ContractChange::noun) == 0;
}

void check_for_changes(Turn& turn, TargetRecord& target, const ProbeFinished& probe) {
  SharedTools& known = target.tools.digests;
  const SharedTools& listed = probe.tools;
  // Another SDK spells the same schemas differently, so across an upgrade only the names are compared.
  const std::string earlier_version = std::exchange(target.protocol_version, probe.protocol_version);
  const bool upgraded = !earlier_version.empty() && earlier_version != probe.protocol_version;
  constexpr auto name = &ToolDigests::value_type::first;
  if (target.tools.url != target.policy->url.shown() || !known ||
      (upgraded && std::ranges::equal(*listed, *known, {}, name, name) && *listed != *known)) {
    target.tool_changes = {};
    return keep_tools(turn, target, listed);
  }
  // What breaks a contract has its own incident, and what the contract says has been reviewed.
  if (probe.contract && turn.faults.tries(target.check(Topic::contract)).failing()) return;
  if (probe.contract && is_as_in_contract(*probe.contract) && *listed != *known) keep_tools(turn, target, listed);
  std::vector<std::string>& flawed = target.baseline.flawed_tools;
  SharedTools changed = target.tool_changes.observe(known, listed);
  if (changed && (flawed.empty() || !differ_only_in(flawed, *known, *changed))) {
    if (changed->empty() && is_known_empty(turn, target)) return turn.faults.interrupt(target.check(Topic::tools));
    return turn.ask(CompareTools{target.name(), known, std::move(changed)});
  }
  if (listed != known && *listed == *known) adopt_equal_list(turn, target, listed);
  if (!flawed.empty() && probe.flaws.empty() && !turn.faults.tries(target.check(Topic::tool_list)).troubled()) {
    if (changed) keep_tools(turn, target, std::move(changed));
    turn.set_baseline(target, flawed, {});
  }
  const char* steady = "The tools are steady";
  note_success(turn, target, target.check(Topic::tools, "pending"), steady);
  note_success(turn, target, target.check(Topic::tools),
               is_known_empty(turn, target) ? "It lists its tools again" : steady);
}

// A list that clients reject and one from which they only drop a tool are checked apart, since only the first pages.
void check_flaws(Turn& turn, TargetRecord& target, const ProbeFinished& probe, const Verdict& verdict) {
  constexpr std::size_t most_named = 10;
  const Subject whole = target.check(Topic::tool_list);
  const Subject single = target.check(Topic::tool_list, "tool");
  const bool lost = !probe.flaws.fatal.empty();
  const char* accepted = "Clients accept its tools again";
  if (!lost) note_success(turn, target, whole, probe.flaws.empty() ? accepted : "Clients accept the list again");
  if (probe.flaws.empty()) return note_success(turn, target, single, accepted);
  Finding finding{lost ? whole : single, Cause::protocol_error, lost ? Severity::critical : Severity::warning};
  finding.evidence = {"The list was checked by the rules of revision " + probe.protocol_version};
  std::vector<std::string> flawed;
  for (const auto* each : {&probe.flaws.fatal, &probe.flaws.dropped}) {
    for (const auto& [tool, why] : *each) {
      flawed.push_back(tool);
      if (flawed.size() <= most_named) finding.evidence.push_back(fmt::format("In the tool {}, {}", tool, why));
    }
  }
  turn.set_baseline(target, target.baseline.flawed_tools, flawed);
  // A failed call of the same tool already says it.
  if (!lost && verdict.own && verdict.own->trial.first().tool_failed()) return;
  const auto& [tool, why] = *(lost ? probe.flaws.fatal : probe.flaws.dropped).begin();
  const std::string& name = target.name();
  finding.wording_key = finding.summary =
      lost ? fmt::format("Clients reject the whole tool list of {}, because of the tool {}: {}.", name, tool, why)
           : fmt::format("Clients drop the tool {} of {}, because {}.", tool, name, why);
  finding.remedy = "Correct that tool's definition, or roll back the release that brought it.";
  Fault fault = fault_for(target, std::move(finding));
  fault.hurts = lost ? Hurts::signed_in : Hurts::nobody;
  note_failure(turn, target, lost ? whole : single, std::move(fault));
  if (lost && turn.faults.find(whole) != nullptr) turn.faults.succeed(single, whole);
}

void check_other_lists(Turn& turn, const TargetRecord& target, const std::string& failure) {
  const Subject check = target.check(Topic::other_lists);
  if (failure.empty()) return note_success(turn, target, check);
  Finding finding{check, Cause::protocol_error, Severity::warning};
  finding.summary = fmt::format("{} lists its tools, but not all else that it declares: {}.", check.owner, failure);
  finding.evidence = {failure};
  finding.remedy = "Read the server's log for that request. If only its tools matter, set tools_only on the target.";
  note_failure(turn, target, check, fault_for(target, std::move(finding)));
}

void check_objections(Turn& turn, const TargetRecord& target, const std::string& objections) {
  const Subject check = target.check(Topic::clients);
  if (objections.empty()) return note_success(turn, target, check, "Every official client accepts its replies again");
  note_failure(turn, target, check, objected_to(target, check, objections));
}

}  // namespace

Fault objected_to(const TargetRecord& target, const Subject& check, const std::string& objections) {
  Finding finding{check, Cause::protocol_error, Severity::warning};
  finding.wording_key = finding.summary =
      fmt::format("Some official clients cannot use {}: {}.", check.owner, objections);
  finding.evidence = {"The clients in parentheses reject the reply, and the others accept it"};
  finding.remedy = "Correct that reply, unless none of your users has such a client.";
  return fault_for(target, std::move(finding));
}

void check_lists(Turn& turn, TargetRecord& target, const ProbeFinished& probe, const Verdict& verdict) {
  check_flaws(turn, target, probe, verdict);
  if (probe.flaws.fatal.empty() && !probe.evidence.leading().last().failure)
    check_objections(turn, target, probe.objections);
  if (probe.other_lists && !verdict.own) check_other_lists(turn, target, *probe.other_lists);
  if (target.policy->tools_changed) check_for_changes(turn, target, probe);
}

void handle(Turn& turn, ToolsCompared& compared) {
  TargetRecord* target = watched_target(turn.state, compared.target);
  if (target == nullptr || !target->policy->tools_changed || target->tools.url != target->policy->url.shown() ||
      *target->tools.digests != *compared.before)
    return;
  note_changed_tools(turn, *target, compared);
  follow_up(turn, *target, turn.steady, false);
  update_health(turn, *target);
}

void accept_empty_list(Turn& turn, TargetRecord& target) {
  if (!is_known_empty(turn, target)) return;
  keep_tools(turn, target, std::make_shared<ToolDigests>());
  turn.faults.drop(target.check(Topic::tools), "The empty list was accepted");
}

}  // namespace mcpcanary::correlation
