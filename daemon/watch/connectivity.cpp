#include "daemon/watch/connectivity.hpp"

#include "probes/diagnosis/shared_rules.hpp"

namespace mcpcanary {

void Connectivity::configure(Parties parties, const Cadence& cadence) {
  std::set<std::string> hosts;
  unreachable_ = 0;
  for (auto& [subject, party] : parties) {
    hosts.insert(party.host);
    party.unreachable = parties_.contains(subject) && parties_[subject].unreachable;
    unreachable_ += party.unreachable ? 1 : 0;
  }
  parties_ = std::move(parties);
  cadence_ = cadence;
  hosts_ = hosts.size();
  if (hosts_ < least_hosts) desk_.close(Subject(), "Too few hosts are watched to tell");
}

void Connectivity::observe(const Subject& party, bool unreachable, const std::string& detail) {
  const auto found = parties_.find(party);
  if (found == parties_.end() || hosts_ < least_hosts) return;
  const bool changed = std::exchange(found->second.unreachable, unreachable) != unreachable;
  if (!unreachable) {
    unreachable_ -= changed ? 1 : 0;
    last_reached_ = wall_now();
    reached_in_a_row_ = std::min(reached_in_a_row_ + 1, cadence_.success_threshold);
    if (reached_in_a_row_ == cadence_.success_threshold) desk_.recover(Subject());
  } else if (changed) {
    ++unreachable_;
    example_ = party.owner + ": " + detail;
    // Each loss asks two more, so a real one is mapped before any threshold is reached, and a lone one costs little.
    poke_next();
    poke_next();
  }
}

void Connectivity::poke_next() {
  if (unreachable_ == parties_.size()) return;
  auto party = parties_.upper_bound(last_poked_);
  while (party == parties_.end() || party->second.unreachable)
    party = party == parties_.end() ? parties_.begin() : std::next(party);
  last_poked_ = party->first;
  party->second.poke();
}

void Connectivity::report() {
  reached_in_a_row_ = 0;
  const bool known = desk_.book().find(Subject()) != nullptr;
  const Time now = wall_now();
  for (auto party = parties_.begin(); !known && party != parties_.end(); ++party) {
    const Incident* incident = desk_.book().find(party->first);
    if (incident != nullptr && incident->opened_at >= last_reached_)
      desk_.book().hand_over(party->first, Subject(), now);
  }
  Finding finding = monitor_connectivity(hosts_, example_);
  finding.pace = cadence_.interval;
  desk_.report(std::move(finding), [&] {
    return last_reached_ == Time() ? Timeline() : Timeline{{last_reached_, "last_healthy", "Something last answered"}};
  });
}

}  // namespace mcpcanary
