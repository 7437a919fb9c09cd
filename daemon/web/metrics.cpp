#include "daemon/web/metrics.hpp"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <functional>
#include <sstream>

#include "base/text.hpp"
#include "base/version.hpp"
#include "diagnosis/keys/gates.hpp"
#include "diagnosis/rules/sign_in_rules.hpp"

namespace mcpcanary::web {
namespace {

using prometheus::MetricType;

/// Holds a few hundred series at a time. A registry of them all would take hundreds of megabytes in a large fleet.
class Exposition {
 public:
  /// Room that is never written to costs no memory, and growing would hold two copies at once.
  Exposition(std::size_t targets, const Settings& settings) : settings_(settings) {
    text_.reserve(targets * (settings.region.empty() && settings.metric_labels.empty() ? 2 : 4) * limits::kibibyte);
  }

  /// `own`, with those of a target's or an owner's labels that `metric_labels` names.
  Fields with_chosen(const Labels& labels, Fields own) const {
    for (const std::string& name : settings_.metric_labels) {
      if (const std::string* value = find_in(labels, name)) own.emplace_back(identifier(name), *value);
    }
    return own;
  }
  Fields labels_of(const TargetStatus& target, Fields more = {}) const {
    more.emplace(more.begin(), "target", target.settings->name);
    return with_chosen(target.settings->labels, std::move(more));
  }

  /// Starts a family. A name that ends in _total is a counter.
  Exposition& family(const std::string& name, const char* help) {
    write_batch();
    batch_.front() = {"mcpcanary_" + name, help, name.ends_with("_total") ? MetricType::Counter : MetricType::Gauge};
    header_written_ = false;
    return *this;
  }

  template <class Number>
  void add(const Fields& labels, Number value) {
    constexpr std::size_t batch_size = 500;
    prometheus::ClientMetric& series = batch_.front().metric.emplace_back();
    for (const auto& [name, text] : labels) series.label.push_back({name, text});
    if (!settings_.region.empty()) series.label.push_back({"region", settings_.region});
    series.gauge.value = series.counter.value = static_cast<double>(value);
    if (batch_.front().metric.size() == batch_size) write_batch();
  }
  void add(const Fields& labels, Time time) { add(labels, unix_seconds(time)); }
  template <class Value>
  void add(const Fields& labels, const std::optional<Value>& value) {
    if (value) add(labels, *value);
  }

  std::string finish() {
    write_batch();
    return std::move(text_);
  }

 private:
  void write_batch() {
    if (batch_.front().metric.empty()) return;
    const std::string text = prometheus::TextSerializer().Serialize(batch_);
    const bool repeats_header = std::exchange(header_written_, true);
    text_.append(text, repeats_header ? text.find('\n', text.find("# TYPE")) + 1 : 0);
    batch_.front().metric.clear();
  }

  const Settings& settings_;
  std::vector<prometheus::MetricFamily> batch_{1};
  bool header_written_ = false;
  std::string text_;
};

/// Writes families that have one series for each item of a list.
template <class Items, class Name>
auto each_of(Exposition& out, const Items& items, const char* label, Name name) {
  return [&out, &items, label, name](const char* family, const char* help, auto value) {
    out.family(family, help);
    for (const auto& item : items) out.add({{label, std::invoke(name, item)}}, std::invoke(value, item));
  };
}

auto each_target(Exposition& out, const std::vector<std::shared_ptr<const TargetStatus>>& targets) {
  return [&out, &targets](const char* family, const char* help, auto value) {
    out.family(family, help);
    for (const auto& target : targets) out.add(out.labels_of(*target), std::invoke(value, target));
  };
}

Fields info_labels(const TargetSettings& target) {
  std::map<std::string, std::string> labels = {{"target", target.name}, {"credential", target.credential}};
  for (const auto& [name, value] : target.labels) labels["label_" + identifier(name)] = value;
  return {labels.begin(), labels.end()};
}

std::optional<bool> signs_in(const TargetStatus& target) {
  const SignInCheck* worst = target.sign_in ? worst_of(*target.sign_in) : nullptr;
  return target.sign_in ? std::optional(worst == nullptr || worst->outcome != SignInOutcome::broken) : std::nullopt;
}

/// Empty while the monitor cannot tell.
std::optional<bool> users_get_through(const Health& health) {
  return health.state == TargetState::unknown ? std::nullopt : std::optional(health.state == TargetState::up);
}

void add_targets(Exposition& out, const Snapshot& snapshot) {
  auto probed = snapshot.targets;
  std::erase_if(probed, [](const auto& target) { return target->probes == 0; });
  const auto each = each_target(out, probed);
  each("probe_success", "Whether the last probe with the current token succeeded.", &TargetStatus::success);
  each("witness_success", "Whether the last probe's witnesses were all accepted.", &TargetStatus::witnesses_accepted);
  each("witnesses", "Tokens of earlier keys that are held for the target.", &TargetStatus::witnesses);
  each("token_valid", "Whether the current token passes the monitor's own validation.", &TargetStatus::token_valid);
  each("sign_in_success", "Whether the last walk found no step that stops a new user.",
       [](const auto& target) { return signs_in(*target); });
  each("users_success", "Whether every user would get through, with an old token, a new one or none yet.",
       [](const auto& target) { return users_get_through(target->health); });
  each("probe_duration_seconds", "How long the last probe took.", &TargetStatus::seconds);
  each("certificate_expiry_timestamp_seconds", "When the certificate chain expires.",
       &TargetStatus::certificate_expiry);
  const auto all = each_target(out, snapshot.targets);
  all("probes_total", "Probes completed.", &TargetStatus::probes);
  all("probe_failures_total", "Probes that found the target down or degraded.", &TargetStatus::failures);

  out.family("probe_phase_duration_seconds", "How long each phase of the last probe took.");
  for (const auto& target : probed) {
    for (const auto& [phase, seconds] : target->timings)
      out.add(out.labels_of(*target, {{"phase", name_of(phase)}}), seconds);
  }
  out.family("rejections_total", "Tokens refused, by what the reply said.");
  for (const auto& target : probed) {
    for (const auto& [reason, count] : target->rejections)
      out.add(out.labels_of(*target, {{"reason", name_of(reason)}}), count);
  }
  out.family("rejections_by_reason_total", "Tokens refused by any target. Every series starts at zero.");
  for_each_enumerator<Reason>([&](Reason reason, const char* text) {
    out.add({{"reason", text}}, snapshot.rejections.contains(reason) ? snapshot.rejections.at(reason) : 0);
  });
  out.family("target_info", "Each target's credential and labels.");
  for (const auto& target : snapshot.targets)
    out.add(out.with_chosen(target->settings->labels, info_labels(*target->settings)), 1);
  out.family("targets", "Targets in each state.");
  for (const auto& [state, count] : snapshot.targets_by_state()) out.add({{"state", name_of(state)}}, count);
}

void add_objectives(Exposition& out, const Snapshot& snapshot) {
  auto held = snapshot.targets;
  std::erase_if(held, [](const auto& target) { return !target->settings->objective; });
  const auto each = [&](const char* family, const char* help, auto figure) {
    each_target(out, held)(family, help,
                           [&](const auto& target) { return *snapshot.attainment_of(*target->settings).*figure; });
  };
  each("objective_ratio", "The share of requests that the target is to serve.", &Attainment::objective);
  each("availability_ratio", "The share that it served in 30 days, outside maintenance.", &Attainment::availability);
  each("error_budget_remaining_ratio", "The share of those days' error budget that is left. It may be negative.",
       &Attainment::error_budget_left);
  each("latency_p95_seconds", "The 95th percentile of its probes' latency in those days.", &Attainment::latency_p95);
  const auto& windows = snapshot.settings->maintenance;
  if (windows.empty()) return;
  each_target(out, snapshot.targets)(
      "in_maintenance", "Whether a maintenance window covers the target.",
      [&](const auto& target) { return in_maintenance(target->maintained(), windows, snapshot.now); });
}

void add_checks(Exposition& out, const Snapshot& snapshot) {
  const auto each = [&](const char* family, const char* help, auto value) {
    out.family(family, help);
    for (const auto& target : snapshot.targets) {
      for (std::size_t nth = 0; nth < target->checks.size(); ++nth) {
        const Fields labels = out.labels_of(*target, {{"check", target->settings->checks[nth].name}});
        out.add(labels, std::invoke(value, target->checks[nth]));
      }
    }
  };
  const auto of_last_run = [](auto value) {
    return [value](const CheckStatus& check) {
      const bool known = check.last_run && check.last_run->outcome() != StepOutcome::unknown;
      return known ? std::optional(std::invoke(value, *check.last_run)) : std::nullopt;
    };
  };
  each("check_success", "Whether the last run of a check passed. It is absent while that shows nothing.",
       of_last_run([](const CheckRun& run) { return !run.cause; }));
  each("check_duration_seconds", "How long the last run of a check took.", of_last_run(&CheckRun::seconds));
  each("check_last_run_timestamp_seconds", "When the last run of a check began.", of_last_run(&CheckRun::at));
  each("check_runs_total", "Runs of a check that passed or failed.", &CheckStatus::runs);
  each("check_failures_total", "Runs of a check that failed.", &CheckStatus::failures);

  out.family("contract_success", "Whether the last probe found no change that breaks the target's contract.");
  for (const auto& target : snapshot.targets) {
    if (const auto& diff = target->contract; diff && (diff->breaks() || diff->holds()))
      out.add(out.labels_of(*target), diff->holds());
  }
}

void add_traffic(Exposition& out, const Snapshot& snapshot) {
  auto read = snapshot.targets;
  std::erase_if(read, [](const auto& target) { return !target->traffic; });
  const auto each = each_target(out, read);
  each("traffic_known", "Whether Prometheus last gave a usable answer about real traffic.",
       [](const auto& target) { return target->traffic->reading.traffic.has_value(); });
  each("traffic_refused_ratio", "The share of real requests that get a 401.", [](const auto& target) {
    const auto& traffic = target->traffic->reading.traffic;
    return traffic ? std::optional(traffic->share()) : std::nullopt;
  });
  each("traffic_baseline_ratio", "The usual share of real requests that get a 401.",
       [](const auto& target) { return target->traffic->baseline_share; });
}

void add_incidents(Exposition& out, const Snapshot& snapshot) {
  std::map<Fields, int> open;
  const auto count = [&](const std::string& target, const Member& fault) {
    ++open[out.with_chosen(fault.labels, {{"cause", name_of(fault.cause)},
                                          {"severity", name_of(fault.severity)},
                                          {"issuer", fault.issuer},
                                          {"target", target}})];
  };
  for (const auto& incident : snapshot.open_incidents) {
    const Finding& finding = incident->finding;
    if (!incident->is_routed_by_member()) {
      count(finding.subject.scope == Scope::target ? finding.subject.owner : "",
            {finding.cause, finding.severity, finding.issuer, finding.labels});
      continue;
    }
    for (const auto& [target, member] : incident->members) count(target, member);
  }
  out.family("incident_open",
             "Open incidents, with a series for each member of a group. The target is empty for a fault of an issuer "
             "or a credential.");
  for (const auto& [labels, count] : open) out.add(labels, count);
  out.family("incidents", "Open incidents of any cause.").add({}, snapshot.open_incidents.size());
}

/// Counts each issuer's keys by a property. Keys for which it is empty are left out.
template <NamedEnum Kind, class Property>
void count_keys(Exposition& out, const Snapshot& snapshot, const char* label, Property property) {
  for (const KeySetStatus& set : snapshot.key_sets) {
    const auto& records = set.history.ledger.records();
    for_each_enumerator<Kind>([&](Kind kind, const char* name) {
      const auto of_kind = [&](const KeyRecord& record) { return property(set.history, record) == kind; };
      out.add({{"issuer", set.issuer}, {label, name}}, std::count_if(records.begin(), records.end(), of_kind));
    });
  }
}

void add_issuers(Exposition& out, const Snapshot& snapshot) {
  const auto each = each_of(out, snapshot.key_sets, "issuer", &KeySetStatus::issuer);
  each("jwks_up", "Whether the last poll of the JWKS succeeded.", &KeySetStatus::up);
  each("jwks_changes_total", "Polls that found the set of keys changed.", &KeySetStatus::changes);
  each("jwks_fetches_total", "Successful fetches of the JWKS.", &KeySetStatus::fetches);
  each("signing_key_age_seconds", "Time since the oldest signing key was first seen.", [&](const KeySetStatus& set) {
    std::optional<double> age;
    for (const KeyRecord& record : set.history.ledger.records()) {
      if (record.signing()) age = std::max(age.value_or(0), in_seconds(snapshot.now - record.first_published));
    }
    return age;
  });
  out.family("keys", "Keys in each state.");
  count_keys<KeyState>(out, snapshot, "state", [&](const KeyHistory& history, const KeyRecord& record) {
    return state_of(history, record, snapshot.now);
  });
  out.family("keys_removed", "Removed keys, by whether they went in time, early, or at a doubtful moment.");
  count_keys<Removal>(out, snapshot, "timing", [](const KeyHistory& /*history*/, const KeyRecord& record) {
    return record.removed_at ? std::optional(record.removal) : std::nullopt;
  });
}

void add_credentials(Exposition& out, const Snapshot& snapshot) {
  const auto each = each_of(out, snapshot.credentials, "credential", &CredentialStatus::name);
  each("token_mints_total", "Tokens obtained.", &CredentialStatus::mints);
  each("token_mint_failures_total", "Token requests that failed.", &CredentialStatus::mint_failures);
  each("token_mints_remaining", "What is left of max_mints_per_day.", &CredentialStatus::mints_left);
  each("token_expiry_timestamp_seconds", "When the current token expires.", &CredentialStatus::token_expires_at);
}

void add_own_health(Exposition& out, const Snapshot& snapshot) {
  const auto each = each_of(out, snapshot.receivers, "receiver", &ReceiverStatus::name);
  each("notifications_pending", "Notifications waiting for delivery.", &ReceiverStatus::pending);
  each("notifications_delivered_total", "Notifications delivered.", &ReceiverStatus::delivered);
  each("notification_retries_total", "Deliveries that failed and will be tried again.", &ReceiverStatus::retried);
  each("notifications_failed_total", "Notifications given up on.", &ReceiverStatus::failed);

  out.family("scheduler_lag_seconds", "The longest that a probe started late in the last minute.")
      .add({}, snapshot.scheduler_lag);
  out.family("probes_discarded_total", "Probes spoilt by the monitor's own overload or clock.")
      .add({}, snapshot.probes_discarded);
  out.family("database_healthy", "Whether the last write to the database succeeded.")
      .add({}, snapshot.database_healthy);
  out.family("database_backlog", "Changes waiting to be written.").add({}, snapshot.database_backlog);
  out.family("token_store_healthy", "Whether held tokens were last saved.").add({}, snapshot.token_store_healthy);
  out.family("log_lines_dropped_total", "Log lines dropped because standard error was not being read.")
      .add({}, snapshot.log_lines_dropped);
  out.family("config_last_reload_successful", "Whether the last reload was applied to every file.")
      .add({}, snapshot.config_current);
  out.family("config_main_file_successful", "Whether it was applied to the main file.")
      .add({}, snapshot.main_file_current);
  out.family("config_broken_files", "Included files, target files and contracts that are not in force as they are.")
      .add({}, snapshot.settings->broken_files.size());
  out.family("config_loaded_timestamp_seconds", "When the running settings were loaded.")
      .add({}, snapshot.config_loaded_at);
  out.family("build_info", "The version.").add({{"version", version}}, 1);
}

}  // namespace

std::string render_metrics(const Snapshot& snapshot) {
  Exposition out(snapshot.targets.size(), *snapshot.settings);
  for (const auto add : {add_targets, add_objectives, add_checks, add_traffic, add_incidents, add_issuers,
                         add_credentials, add_own_health})
    add(out, snapshot);
  return out.finish();
}

}  // namespace mcpcanary::web
