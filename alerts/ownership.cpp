#include "alerts/ownership.hpp"

#include "base/text.hpp"

namespace mcpcanary {
namespace {

bool concerns_any(const ReceiverSettings& receiver, const Audience& targets) {
  return std::ranges::any_of(targets, [&](const TargetSettings* target) {
    return concerns(receiver, Scope::target, target->name, target->labels);
  });
}

bool is_responsible(const ReceiverSettings& receiver, const Responsibility& responsibility) {
  const auto owns = [&](const Owner& owner) { return concerns(receiver, owner.scope, owner.name, owner.labels); };
  return (receiver.labels.empty() && !receiver.own) || std::ranges::any_of(responsibility.owners, owns) ||
         concerns_any(receiver, responsibility.alerted);
}

Responsibility of_credentials(const Finding& finding, const Audience& audience, const std::vector<std::string>& names,
                              const Settings& settings) {
  Responsibility responsibility;
  std::set<std::string> unowned;
  for (const std::string& name : names) {
    const auto* credential = find_in(settings.credentials, name);
    const Labels labels = credential == nullptr ? Labels() : (*credential)->labels;
    if (labels.empty()) unowned.insert(name);
    if (!labels.empty()) responsibility.owners.push_back({Scope::credential, name, labels});
  }
  // A stolen key must also leave the caches of the teams' own servers.
  if (responsibility.owners.empty() || info_of(finding.cause).hurts == Hurts::owner) {
    responsibility.alerted = audience;
    return responsibility;
  }
  for (const TargetSettings* target : audience) {
    const bool has_owner =
        std::ranges::none_of(target->credentials(), [&](const std::string& name) { return unowned.contains(name); });
    (has_owner ? responsibility.at_risk : responsibility.alerted).push_back(target);
  }
  return responsibility;
}

Responsibility of_monitor(Audience audience, const Settings& settings) {
  if (settings.monitor_labels.empty()) return {.alerted = std::move(audience)};
  return {.owners = {{Scope::monitor, "", settings.monitor_labels}}, .at_risk = std::move(audience)};
}

Responsibility of_file(const std::string& name, Audience audience, const Settings& settings) {
  const auto file = std::ranges::find(settings.broken_files, name, &BrokenFile::file);
  if (file == settings.broken_files.end()) return {};
  const Labels labels = audience.empty() ? file->labels : Labels();
  // A target file is a program's output, and not a team's.
  const bool is_the_monitors = file->kind == FileKind::target_file || (audience.empty() && labels.empty());
  Responsibility responsibility =
      is_the_monitors ? of_monitor(std::move(audience), settings) : Responsibility{.alerted = std::move(audience)};
  responsibility.owners.push_back({Scope::file, name, labels});
  return responsibility;
}

}  // namespace

Labels Responsibility::common_labels(Scope scope) const {
  if (!alerted.empty() && scope != Scope::file) return {};
  std::optional<Labels> common;
  const auto narrow = [&](const Labels& labels) {
    if (!common) common = labels;
    std::erase_if(*common, [&](const auto& label) { return !has(labels, label); });
  };
  for (const Owner& owner : owners) {
    if (!owner.labels.empty()) narrow(owner.labels);
  }
  for (const TargetSettings* target : alerted) narrow(target->labels);
  return common.value_or(Labels());
}

Responsibility responsibility_for(const Finding& finding, Audience audience,
                                  const std::vector<std::string>& credentials, const Settings& settings) {
  const Subject& subject = finding.subject;
  Responsibility found = subject.scope == Scope::monitor ? of_monitor(std::move(audience), settings)
                         : subject.scope == Scope::file  ? of_file(subject.owner, std::move(audience), settings)
                                                         : of_credentials(finding, audience, credentials, settings);
  // An owner whom no receiver reaches must not make an outage silent.
  const auto reaches_somebody = [&](const ReceiverSettings& receiver) {
    return takes(receiver, finding.cause, finding.severity) && is_responsible(receiver, found);
  };
  if (!found.at_risk.empty() && std::ranges::none_of(settings.receivers, reaches_somebody))
    std::ranges::copy(std::exchange(found.at_risk, {}), std::back_inserter(found.alerted));
  return found;
}

bool has_labels(const Labels& labels, const Labels& wanted) {
  return std::includes(labels.begin(), labels.end(), wanted.begin(), wanted.end());
}

bool concerns(const ReceiverSettings& receiver, Scope scope, const std::string& name, const Labels& labels) {
  return has_labels(labels, receiver.labels) && (!receiver.own || receiver.own->contains({scope, name}));
}

bool takes(const ReceiverSettings& receiver, Cause cause, Severity severity) {
  return severity >= receiver.min_severity && (receiver.causes.empty() || has(receiver.causes, cause));
}

bool routes_to(const ReceiverSettings& receiver, const Finding& finding, const Responsibility& responsibility) {
  return takes(receiver, finding.cause, finding.severity) &&
         (is_responsible(receiver, responsibility) ||
          (receiver.at_risk && concerns_any(receiver, responsibility.at_risk)));
}

}  // namespace mcpcanary
