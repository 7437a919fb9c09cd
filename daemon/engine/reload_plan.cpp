#include "daemon/engine/reload_plan.hpp"

namespace mcpcanary {
namespace {

/// `compare` gives the step for something that is in both.
template <class Map, class Compare>
std::map<std::string, ReloadStep> steps_between(const Map& before, const Map& after, Compare compare) {
  std::map<std::string, ReloadStep> steps;
  for (const auto& entry : before) steps.emplace_hint(steps.end(), entry.first, ReloadStep::retire);
  for (const auto& [name, next] : after) {
    const auto earlier = before.find(name);
    steps[std::string(name)] = earlier == before.end() ? ReloadStep::start : compare(earlier->second, next);
  }
  return steps;
}

bool same_resources(const CredentialLayout& one, const CredentialLayout& other) {
  return std::equal(one.resources.begin(), one.resources.end(), other.resources.begin(), other.resources.end(),
                    [](const auto& left, const auto& right) {
                      const bool both = left.second && right.second;
                      return left.first == right.first &&
                             (both ? *left.second == *right.second : left.second == right.second);
                    });
}

ReloadStep issuer_step(const Layout& running, const Layout& next, const IssuerLayout& before,
                       const IssuerLayout& after) {
  const bool same =
      before.polled_through == after.polled_through && before.poll_interval == after.poll_interval &&
      running.defaults.timeout == next.defaults.timeout &&
      *running.credentials.at(before.polled_through).settings == *next.credentials.at(after.polled_through).settings;
  return same ? ReloadStep::keep : ReloadStep::replace;
}

ReloadStep credential_step(const Layout& running, const ReloadPlan& plan, const CredentialLayout& before,
                           const CredentialLayout& after) {
  if (before.full_identity() != after.full_identity()) return ReloadStep::replace;
  const bool same_issuer =
      before.issuer == after.issuer && (after.issuer.empty() || plan.issuers.at(after.issuer) == ReloadStep::keep);
  const bool same = same_issuer && *before.settings == *after.settings && running.defaults == plan.layout.defaults &&
                    same_resources(before, after);
  return same ? ReloadStep::keep : ReloadStep::rebind;
}

ReloadStep target_step(const Layout& running, const ReloadPlan& plan, const TargetSettings& before,
                       const TargetSettings& after) {
  if (before.url != after.url || before.credential != after.credential) return ReloadStep::replace;
  if (!after.credential.empty()) {
    const auto resource_in = [&](const Layout& layout) {
      return layout.credentials.at(after.credential).settings->resource_for(after.url);
    };
    const ReloadStep credential = plan.credentials.at(after.credential);
    if (credential == ReloadStep::replace || resource_in(running) != resource_in(plan.layout))
      return ReloadStep::replace;
  }
  return before == after ? ReloadStep::keep : ReloadStep::rebind;
}

std::map<std::string, std::string> find_renamed_issuers(const Layout& layout, const KeyHistories& known) {
  std::map<std::string, std::string> renamed;
  for (const auto& history : known) {
    if (layout.issuers.contains(history.first)) continue;
    for (const auto& [name, issuer] : layout.issuers) {
      if (is_at_address(history, issuer.jwks_address)) renamed.try_emplace(history.first, name);
    }
  }
  return renamed;
}

}  // namespace

ReloadPlan plan_reload(const Layout& running, const Settings& settings, const KeyHistories& known) {
  ReloadPlan plan{lay_out(settings, known)};
  plan.renamed_issuers = find_renamed_issuers(plan.layout, known);
  plan.issuers = steps_between(running.issuers, plan.layout.issuers, [&](const auto& before, const auto& after) {
    return issuer_step(running, plan.layout, before, after);
  });
  plan.credentials = steps_between(
      running.credentials, plan.layout.credentials,
      [&](const auto& before, const auto& after) { return credential_step(running, plan, before, after); });
  plan.targets =
      steps_between(running.targets_by_name, plan.layout.targets_by_name,
                    [&](const auto* before, const auto* after) { return target_step(running, plan, *before, *after); });
  return plan;
}

Topology topology_of(const ReloadPlan& plan, const Settings& settings) {
  const Layout& layout = plan.layout;
  Topology topology{.defaults = layout.defaults,
                    .severity = settings.severity,
                    .retention = settings.retention,
                    .targets = {layout.targets.begin(), layout.targets.end()},
                    .renamed_issuers = plan.renamed_issuers,
                    .broken_files = settings.broken_files};
  for (const auto& entry : layout.issuers) topology.issuers.push_back(entry.second);
  for (const auto& [name, credential] : layout.credentials) {
    topology.credentials.push_back(
        {credential.settings, credential.kind, credential.full_identity(), credential.issuer});
    topology.credentials.back().discovers = !credential.settings->issuer.empty();
    for (const auto& resource : credential.resources) topology.credentials.back().resources.push_back(resource.first);
  }
  return topology;
}

}  // namespace mcpcanary
