#include "tests/sim/judge/outages.hpp"

#include <span>

namespace mcpcanary::sim {
namespace {

Duration loss(std::size_t failures, Time first, Time last) {
  return std::chrono::round<Duration>(1.0s * failures - tolerated_share * (last - first + 1s));
}

/// How many harms belong with the first: those up to the greatest loss before it is made up for, or calm returns.
std::size_t extent_of_loss(std::span<const Harm* const> harms) {
  const auto loss_until = [&](std::size_t index) { return loss(index + 1, harms[0]->when, harms[index]->when); };
  std::size_t worst = 0;
  for (std::size_t next = 1; next < harms.size(); ++next) {
    if (harms[next]->when > harms[worst]->when + calm || loss_until(next) <= 1s) break;
    if (loss_until(next) > loss_until(worst)) worst = next;
  }
  return worst + 1;
}

Outage outage_of(std::span<const Harm* const> harms) {
  const Harm& first = *harms.front();
  Outage outage{first.culprit, first.when, harms.back()->when};
  outage.causes = {harms[harms.size() / 2]->why};
  Suffering& suffering = outage.sufferings.emplace_back(Suffering{first.server, first.victim, {}});
  for (const Harm* harm : harms) {
    suffering.failures.push_back(harm->when);
    if (!has(outage.causes, harm->why)) outage.causes.push_back(harm->why);
    const bool due = loss(suffering.failures.size(), first.when, harm->when) >= due_loss;
    if (due && !outage.due_at && first.victim != Victim::monitor) outage.due_at = harm->when;
  }
  const Time early = outage.due_at.value_or(outage.ended);
  const auto early_failures = std::ranges::upper_bound(suffering.failures, early) - suffering.failures.begin();
  outage.total = 1s * early_failures >= 0.85 * (early - outage.began);
  if (first.victim == Victim::signing_in) outage.causes.push_back(Cause::sign_in_broken);
  if (first.victim != Victim::monitor) outage.servers.insert(first.server);
  return outage;
}

void absorb(Outage& whole, const Outage& part) {
  whole.ended = std::max(whole.ended, part.ended);
  if (part.due_at) whole.due_at = std::min(*part.due_at, whole.due_at.value_or(Time::max()));
  whole.total |= part.total;
  whole.servers.insert(part.servers.begin(), part.servers.end());
  whole.causes.insert(whole.causes.end(), part.causes.begin(), part.causes.end());
  whole.sufferings.push_back(part.sufferings.front());
}

}  // namespace

Duration Suffering::loss_from(Time when) const {
  const auto next = std::ranges::lower_bound(failures, when);
  return next == failures.end() ? 0s : loss(failures.end() - next, *next, failures.back());
}

std::vector<Outage> find_outages(const std::vector<Harm>& harms) {
  std::map<std::tuple<std::string, std::string, Victim>, std::vector<const Harm*>> alike;
  for (const Harm& harm : harms) alike[{harm.culprit.name(), harm.server, harm.victim}].push_back(&harm);
  std::multimap<Time, Outage> parts;
  for (const auto& entry : alike) {
    for (std::span<const Harm* const> rest = entry.second; !rest.empty();) {
      const auto some = rest.first(extent_of_loss(rest));
      rest = rest.subspan(some.size());
      if (loss(some.size(), some.front()->when, some.back()->when) >= least_loss)
        parts.emplace(some.front()->when, outage_of(some));
    }
  }
  std::vector<Outage> outages;
  for (const auto& entry : parts) {
    const Outage& part = entry.second;
    const auto whole = std::ranges::find_if(outages, [&](const Outage& one) {
      return one.culprit.name() == part.culprit.name() && part.began <= one.ended + calm;
    });
    whole == outages.end() ? outages.push_back(part) : absorb(*whole, part);
  }
  return outages;
}

}  // namespace mcpcanary::sim
