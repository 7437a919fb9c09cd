#include "daemon/commands/warnings.hpp"

#include "alerts/routing.hpp"
#include "base/text.hpp"
#include "config/load.hpp"
#include "daemon/engine/layout.hpp"

namespace mcpcanary::commands {
namespace {

constexpr Duration shortest_sensible_interval = 1s;
constexpr Duration longest_sensible_interval = one_day;

/// Without the daemon's environment, a label that comes from a variable has no value, and nothing can be said of it.
bool is_unknown(const Labels& labels) {
  return std::ranges::any_of(labels, [](const auto& label) { return label.second.empty(); });
}

class Reviewer {
 public:
  explicit Reviewer(const Settings& settings) : settings_(settings), layout_(lay_out(settings, {})) {}

  std::vector<std::string> run() {
    review_patterns();
    review_targets();
    for (const ReceiverSettings& receiver : settings_.receivers) review_receiver(receiver);
    for (const MaintenanceWindow& window : settings_.maintenance) review_window(window);
    review_owners();
    for (const std::string& label : settings_.metric_labels) {
      if (!any_target([&](const TargetSettings& target) { return target.labels.contains(label); }))
        warn({settings_.file}, "metric_labels names '{}', which no target has", printable(label));
    }
    if (settings_.public_page &&
        !any_target([](const TargetSettings& target) { return target.public_name != nullptr; }))
      warn({settings_.file}, "no target is public, so the page for customers is empty");
    return std::move(warnings_);
  }

 private:
  template <class... Values>
  void warn(const Place& place, fmt::format_string<Values...> format, Values&&... values) {
    warnings_.push_back(place.text() + ": " + fmt::format(format, std::forward<Values>(values)...));
  }

  Place place_of(const std::string& kind, const std::string& name) const { return settings_.places.at(kind).at(name); }

  /// Also true while there are none, which has a warning of its own.
  bool any_target(const std::function<bool(const TargetSettings&)>& test) const {
    return settings_.targets.empty() || std::ranges::any_of(settings_.targets, [&](const auto& target) {
             return test(*target) || is_unknown(target->labels);
           });
  }

  /// Whether a critical fault of some kind that it can have reaches a receiver.
  bool is_heard(Scope scope, const std::string& name, const Labels& labels) const {
    const auto can_have = [&](Cause cause) {
      const CauseInfo& info = info_of(cause);
      return (info.scope == scope || (scope == Scope::credential && info.scope == Scope::issuer)) &&
             (info.severity == Severity::critical || info.hurts > Hurts::owner);
    };
    return is_unknown(labels) || std::ranges::any_of(settings_.receivers, [&](const ReceiverSettings& receiver) {
             return (is_unknown(receiver.labels) || concerns(receiver, scope, name, labels)) &&
                    (receiver.causes.empty() || std::ranges::any_of(receiver.causes, can_have));
           });
  }

  void review_patterns() {
    // Target files come and go with what a program discovers, so an empty folder of them is no mistake.
    for (const Path& pattern : settings_.include_patterns) {
      if (matching_files({pattern}, settings_.file).empty())
        warn({settings_.file}, "include: {} matches no file", pattern.string());
    }
  }

  std::vector<std::string> faults_of(const TargetSettings& target) const {
    std::vector<std::string> faults;
    const Cadence& cadence = target.cadence;
    if (!settings_.receivers.empty() && !is_heard(Scope::target, target.name, target.labels))
      faults.emplace_back("critical alerts reach no receiver");
    if (cadence.interval < shortest_sensible_interval)
      faults.push_back(fmt::format("an interval of {} floods the server", in_words(cadence.interval)));
    if (cadence.interval > longest_sensible_interval)
      faults.push_back(fmt::format("an interval of {} lets an outage go unseen for days", in_words(cadence.interval)));
    if (target.max_latency > cadence.timeout) {
      faults.push_back(fmt::format("max_latency of {} is above the timeout of {}, which comes first",
                                   in_words(*target.max_latency), in_words(cadence.timeout)));
    }
    if (target.public_name && !settings_.public_page)
      faults.emplace_back("public has no effect, since the main file has no public.listen");
    if (target.public_name && !target.public_name->named && target.public_name->title.starts_with("MCP server"))
      faults.emplace_back("public needs a name or a title, or customers see only \"MCP server\"");
    return faults;
  }

  /// One mistake in `defaults` is one warning, however many targets have it.
  void review_targets() {
    std::map<std::pair<std::string, std::string>, std::vector<std::string>> by_file_and_fault;
    for (const auto& target : settings_.targets) {
      for (const std::string& fault : faults_of(*target))
        by_file_and_fault[{place_of("target", target->name).file, fault}].push_back(target->name);
    }
    for (const auto& [key, names] : by_file_and_fault) {
      warn(place_of("target", names.front()), "{} {}: {}", names.size() == 1 ? "target" : "targets", join_some(names),
           key.second);
    }
  }

  bool owns_something(const Labels& wanted) const {
    const auto owns = [&](const auto& credential) { return has_labels(credential.second->labels, wanted); };
    return is_unknown(wanted) || (!wanted.empty() && (has_labels(settings_.monitor_labels, wanted) ||
                                                      std::ranges::any_of(settings_.credentials, owns)));
  }

  void review_receiver(const ReceiverSettings& receiver) {
    const Place place = place_of("receiver", receiver.name);
    const auto matches = [&](const TargetSettings& target) { return has_labels(target.labels, receiver.labels); };
    if (!any_target(matches) && !owns_something(receiver.labels))
      warn(place, "receiver {}: its labels match no target, no credential and not monitor_labels", receiver.name);
    for (const std::string& label : receiver.route_by) {
      if (!any_target([&](const TargetSettings& target) { return target.labels.contains(label); }))
        warn(place, "receiver {}: route_by names '{}', which no target has", receiver.name, printable(label));
    }
  }

  void review_window(const MaintenanceWindow& window) {
    Matcher matcher = window.matcher;
    matcher.causes.clear();
    const auto covered = [&](const TargetSettings& target) {
      const auto* credential = find_in(layout_.credentials, target.credential);
      // An issuer whose address comes from a variable, or from a token, is not known yet.
      const bool unknown = credential != nullptr && credential->issuer.empty();
      return covers(matcher, target, unknown ? matcher.issuer : credential == nullptr ? "" : credential->issuer, {});
    };
    if (window.days.none()) return warn(window.place, "this maintenance window has no days, so it never opens");
    if (!any_target(covered) && !(matcher.targets.empty() && owns_something(matcher.labels)))
      return warn(window.place, "this maintenance window matches no target");
    for (const std::string& name : matcher.targets) {
      if (layout_.find_target(name) == nullptr && !settings_.targets.empty())
        warn(window.place, "this maintenance window names '{}', which is no target", printable(name));
    }
  }

  void review_owners() {
    if (settings_.receivers.empty()) return;
    for (const auto& [name, credential] : settings_.credentials) {
      if (!credential->labels.empty() && !is_heard(Scope::credential, name, credential->labels))
        warn(place_of("credential", name),
             "credential {}: no receiver matches its labels, so its faults alert every team", name);
    }
    if (!settings_.monitor_labels.empty() && !is_heard(Scope::monitor, "", settings_.monitor_labels))
      warn({settings_.file}, "no receiver matches monitor_labels, so the monitor's own faults alert every team");
  }

  const Settings& settings_;
  Layout layout_;
  std::vector<std::string> warnings_;
};

}  // namespace

std::vector<std::string> warnings_about(const Settings& settings) { return Reviewer(settings).run(); }

}  // namespace mcpcanary::commands
