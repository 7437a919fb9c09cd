#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {

void check_contract(Turn& turn, TargetRecord& target, const ProbeFinished& probe) {
  constexpr std::size_t most_named = 3;
  const std::string& file = target.policy->contract_file;
  // A reload may have dropped it while the probe ran.
  if (!probe.contract || file.empty()) return;
  const ContractDiff& diff = *probe.contract;
  const Subject check = target.check(Topic::contract);
  if (!diff.breaks()) {
    diff.holds() ? note_success(turn, target, check, "It keeps its contract again") : turn.faults.interrupt(check);
    if (turn.faults.record(check) == nullptr) target.contract_breaks.reset();
    return;
  }
  target.contract_breaks = probe.contract;
  const std::size_t breaks = diff.count(ChangeKind::breaking);
  std::vector<std::string> first;
  for (const ContractChange& change : std::span(diff.changes).first(std::min(breaks, most_named)))
    first.push_back(change.item() + ": " + truncate(change.detail, limits::quoted_bytes));
  if (breaks > first.size()) first.push_back("and " + count_of(breaks - first.size(), "more breaking change"));
  Finding finding = finding_of(Cause::contract_broken, target.name(), {{"detail", join(first, "; ")}, {"file", file}});
  finding.evidence = diff.in_words();
  finding.wording_key = finding.summary;
  note_failure(turn, target, check, fault_for(target, std::move(finding)));
}

void follow_contract(const TargetRecord& target, const std::string& item, Fault& fault) {
  const auto breaks_it = [&](const ContractChange& change) {
    return change.kind == ChangeKind::breaking && change.item() == item;
  };
  if (target.contract_breaks && std::ranges::any_of(target.contract_breaks->changes, breaks_it))
    fault.follows_from.push_back(target.check(Topic::contract));
}

}  // namespace mcpcanary::correlation
