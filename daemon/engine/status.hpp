#pragma once

#include "alerts/delivery_queue.hpp"
#include "alerts/maintenance.hpp"
#include "alerts/routing.hpp"
#include "daemon/tokens/token_supply.hpp"
#include "diagnosis/correlator.hpp"
#include "probes/mcp/report.hpp"
#include "probes/steps/runner.hpp"
#include "storage/controls.hpp"

// What the loop hands to the thread that renders metrics and the API. Nothing here changes once it is handed over.
namespace mcpcanary {

/// A timeout or a server's error says nothing about the token.
BOOST_DEFINE_ENUM_CLASS(TokenOutcome, accepted, refused, untested)

/// A token that the latest probe held.
struct PresentedToken {
  /// Both are empty for an opaque token.
  std::string kid;
  std::string alg;
  std::optional<Time> expires_at;
  bool witness = false;
  TokenOutcome outcome = TokenOutcome::untested;
};

/// One probe, in little room.
struct ProbeSample {
  Time at{};
  float seconds = 0;
  /// By mcp::Phase.
  std::array<float, 6> phases{};
  TargetState state = TargetState::unknown;
};

struct TrafficSample {
  Time at{};
  /// Requests a second.
  float refused = 0;
  float total = 0;
};

/// Oldest first. The more targets there are, the less is kept for each.
struct RecentHistory {
  std::vector<ProbeSample> probes;
  std::vector<TrafficSample> traffic;
};

struct TrafficStatus {
  TrafficReading reading;
  std::optional<double> baseline_share;
};

struct CheckStatus {
  /// Null before the first.
  std::shared_ptr<const CheckRun> last_run;
  /// Of the runs that showed something.
  std::uint64_t runs = 0;
  std::uint64_t failures = 0;
};

struct TargetStatus {
  std::shared_ptr<const TargetSettings> settings;
  Health health;
  std::string issuer;
  std::vector<PresentedToken> tokens;
  /// Why it is not up, whether or not an incident is open for that.
  std::optional<Cause> cause;
  std::optional<Reason> reason;
  std::string summary;
  /// Empty while the target is probed without a usable token.
  std::optional<bool> success;
  bool witnesses_accepted = true;
  std::size_t witnesses = 0;
  /// The first step that it refuses to a request without a token. With `unguarded`, the probe has none.
  std::optional<Step> guarded_step;
  bool unguarded = false;
  /// Set if the latest probe had a good token refused, though another try passed.
  std::shared_ptr<const Finding> brief_refusal;
  /// The result of the monitor's own checks of its token; empty without one.
  std::optional<bool> token_valid;
  bool introspection_refused = false;
  std::vector<std::string> token_problems;
  /// The last walk; null without one.
  std::shared_ptr<const SignInWalk> sign_in;
  /// Null until its real traffic has been asked for.
  std::shared_ptr<const TrafficStatus> traffic;
  /// In the order of the settings.
  std::vector<CheckStatus> checks;
  /// From its contract to what the latest probe listed. Null without either.
  std::shared_ptr<const ContractDiff> contract;

  int http_status = 0;
  std::string protocol_version;
  std::string server;
  std::optional<std::size_t> tools;
  /// On the pages that were read.
  std::optional<int> resources;
  std::optional<int> prompts;
  double seconds = 0;
  std::map<mcp::Phase, double> timings;
  std::optional<Time> certificate_expiry;
  std::optional<Time> probed_at;

  std::uint64_t probes = 0;
  std::uint64_t failures = 0;
  std::map<Reason, std::uint64_t> rejections;

  Maintained maintained() const { return {*settings, issuer, cause}; }
  /// Where there is nothing to show, these two say why.
  CheckRun last_run_of(std::size_t check) const {
    const auto& run = checks.at(check).last_run;
    return run ? *run : steps::run_not_begun(*settings->step_checks.at(check), "it has not run yet");
  }
  ContractDiff contract_diff() const {
    return contract ? *contract : ContractDiff{.problem = "the latest probe got no list of its tools"};
  }
};

/// How a target has fared against its objective, outside maintenance. The figures are empty without history.
struct Attainment {
  static constexpr int days = 30;

  double objective = 0;
  std::optional<double> availability;
  std::optional<double> error_budget_left;
  std::optional<double> latency_p95;
};
using Attainments = std::map<std::string, Attainment>;

struct Snapshot {
  Time now{};
  std::shared_ptr<const Settings> settings;
  std::vector<std::shared_ptr<const TargetStatus>> targets;
  std::vector<KeySetStatus> key_sets;
  /// Of the watched issuers, with their acceptances. Filled only on request.
  KeyHistories key_histories;
  std::vector<CredentialStatus> credentials;
  /// Oldest first.
  std::vector<std::shared_ptr<const Incident>> open_incidents;
  std::map<std::int64_t, MutedBy> muted_incidents;
  std::vector<Silence> silences;
  /// Of the silences and maintenance windows in force.
  std::vector<Matcher> mutes;
  std::vector<ReceiverStatus> receivers;
  /// Of every target since the start, also of those that have left.
  std::map<Reason, std::uint64_t> rejections;
  double scheduler_lag = 0;
  std::uint64_t probes_discarded = 0;
  bool database_healthy = true;
  std::size_t database_backlog = 0;
  bool token_store_healthy = true;
  std::uint64_t log_lines_dropped = 0;
  bool config_current = true;
  bool main_file_current = true;
  Time config_loaded_at{};
  /// Null until they have been read.
  std::shared_ptr<const Attainments> attainments;

  /// Empty for a target without an objective.
  std::optional<Attainment> attainment_of(const TargetSettings& target) const {
    if (!target.objective) return std::nullopt;
    const Attainment* known = attainments ? find_in(*attainments, target.name) : nullptr;
    return known != nullptr && known->objective == target.objective ? *known : Attainment{*target.objective};
  }

  std::map<TargetState, std::size_t> targets_by_state() const {
    std::map<TargetState, std::size_t> counts;
    for_each_enumerator<TargetState>([&](TargetState state, const char* /*name*/) { counts[state] = 0; });
    for (const auto& target : targets) ++counts[target->health.state];
    return counts;
  }
};

}  // namespace mcpcanary
