#include <spdlog/spdlog.h>

#include <fstream>

#include "base/text.hpp"
#include "daemon/commands/check_outcome.hpp"
#include "daemon/commands/exchange.hpp"
#include "daemon/commands/mint_notice.hpp"
#include "daemon/commands/setup.hpp"
#include "daemon/engine/engine.hpp"
#include "daemon/web/api.hpp"
#include "diagnosis/rules/sign_in_rules.hpp"
#include "probes/http/curl_client.hpp"

namespace mcpcanary::commands {
namespace {

constexpr const char* unguarded_note =
    "It checks no token at any step of the probe, so a bad key rotation cannot show here. Give the target a call of a "
    "tool that needs one.";

/// The daemon's own engine does the work, with the first failure counting and nothing stored or sent.
void make_single_pass(Settings& settings) {
  settings.one_pass = true;
  settings.receivers.clear();
  settings.token_store = TokenStorage::none;
  settings.defaults.failure_threshold = 1;
  for (auto& target : settings.targets) {
    auto once = std::make_shared<TargetSettings>(*target);
    once->cadence.failure_threshold = 1;
    once->cadence.interval = std::max<Duration>(1min, 4 * once->cadence.timeout);
    once->audit_interval.reset();
    once->single_pass = target->cadence.interval;
    target = once;
  }
}

/// Whether an incident that concerns a target makes its check fail, or is only a warning there.
bool fails_check(const Incident& incident, const TargetStatus& status) {
  const Finding& finding = incident.finding;
  const Topic topic = finding.subject.topic;
  if (info_of(finding.cause).family == Family::advance_warning) return false;
  if (finding.severity == Severity::critical) return true;
  if (topic == Topic::clients) return false;
  const bool probe_got_past = finding.cause == Cause::sign_in_broken || topic == Topic::tool_list ||
                              topic == Topic::other_lists || topic == Topic::revision;
  return probe_got_past ? status.cause == finding.cause : incident.targets.contains(status.settings->name);
}

/// The daemon only shows this beside the token, since users do not depend on it.
Finding introspection_refused(const TargetStatus& status) {
  Finding finding = finding_of(
      Cause::credentials_rejected, status.settings->credential,
      {{"detail", ""},
       {"repair", "Allow the client to introspect tokens, check its auth_method, or set validation: jwt_only."}});
  finding.summary = fmt::format(
      "The introspection endpoint refuses the credential {}, so its tokens cannot be validated as configured.",
      status.settings->credential);
  finding.evidence = status.token_problems;
  return finding;
}

std::vector<SignInCheck> checks_of(const TargetStatus& status) {
  return status.sign_in ? status.sign_in->checks : std::vector<SignInCheck>();
}

/// The daemon opens no incident for what has always been so, but whoever runs `check` should hear of it.
void warn_of_stopped_clients(Outcome& outcome) {
  const TargetStatus& status = *outcome.status;
  for (const SignInCheck& check : checks_of(status)) {
    if (check.outcome == SignInOutcome::advice && !check.stops.empty())
      outcome.warnings.push_back(describe_sign_in(status.settings->name, *status.sign_in, check));
  }
}

void add_incident(const Incident& incident, Outcome& outcome) {
  const Finding& finding = incident.finding;
  if (has(std::array{Topic::contract, Topic::steps, Topic::refusal}, finding.subject.topic)) {
    if (!outcome.other_failure || finding.cause == Cause::contract_broken) outcome.other_failure = finding;
  } else if (!outcome.probe_failure && fails_check(incident, *outcome.status)) {
    outcome.probe_failure = finding;
  } else {
    outcome.warnings.push_back(finding);
  }
}

std::vector<Outcome> outcomes_of(Engine& engine) {
  const Snapshot snapshot = engine.snapshot();
  std::map<std::string, std::vector<const Incident*>> concerning;
  for (const auto& incident : snapshot.open_incidents) {
    for (const auto& member : incident->members) concerning[member.first].push_back(incident.get());
    if (incident->is_group()) continue;
    for (const TargetSettings* target : engine.layout().audience_of(incident->finding.subject))
      concerning[target->name].push_back(incident.get());
  }
  std::vector<Outcome> outcomes;
  for (const auto& status : snapshot.targets) {
    Outcome& outcome = outcomes.emplace_back(Outcome{status});
    const std::string& name = status->settings->name;
    auto& incidents = concerning[name];
    std::stable_partition(incidents.begin(), incidents.end(),
                          [&](const Incident* incident) { return incident->targets.contains(name); });
    for (const Incident* incident : incidents) add_incident(*incident, outcome);
    warn_of_stopped_clients(outcome);
    if (!outcome.probe_failure && status->brief_refusal) outcome.probe_failure = *status->brief_refusal;
    if (!outcome.probe_failure && status->introspection_refused) outcome.probe_failure = introspection_refused(*status);
  }
  return outcomes;
}

Task<> probe_all(Engine& engine, Path database, int count, std::vector<Outcome>& outcomes) {
  for (int round = 1; round <= count; ++round) {
    const MintNotice notice(database, engine.settings().defaults.timeout);
    if (round > 1) engine.probe_all();
    while (!engine.round_done()) co_await sleep_for(2ms);
    engine.publish_incidents();
    std::vector<Outcome> latest = outcomes_of(engine);
    outcomes.resize(latest.size());
    for (std::size_t nth = 0; nth < latest.size(); ++nth) {
      Outcome& outcome = outcomes[nth];
      const int failed =
          outcome.failed_probes + (latest[nth].is_served() && !latest[nth].status->brief_refusal ? 0 : 1);
      if (outcome.failed_probes == 0 && (failed > 0 || !outcome.other_failure)) outcome = std::move(latest[nth]);
      outcome.probes = round;
      outcome.failed_probes = failed;
    }
  }
  co_await engine.stop();
}

Json outcome_json(const Outcome& outcome) {
  Json result = web::public_json(*outcome.status);
  for (const char* of_a_daemon : {"name", "last_probe_at", "last_healthy_at", "witnesses"}) result.erase(of_a_daemon);
  Json warnings = Json::array();
  for (const Finding& warning : outcome.warnings)
    warnings.push_back({{"cause", warning.cause}, {"summary", warning.summary}});
  std::vector<std::string> advice;
  for (const SignInCheck& check : checks_of(*outcome.status)) {
    if (check.outcome == SignInOutcome::advice) advice.push_back(in_words(check));
  }
  if (const auto& traffic = outcome.status->traffic; traffic && !traffic->reading.traffic)
    advice.push_back("real traffic is unknown: " + traffic->reading.problem);
  const Finding failure = outcome.failure().value_or(Finding());
  result.update({{"target", outcome.status->settings->name},
                 {"ok", outcome.ok()},
                 {"cause", outcome.cause()},
                 {"also_possible", failure.also_possible},
                 {"summary", outcome.summary()},
                 {"evidence", failure.evidence},
                 {"remedy", text_or_null(failure.remedy)},
                 {"probes", outcome.probes},
                 {"failed_probes", outcome.failed_probes},
                 {"note", outcome.status->unguarded ? Json(unguarded_note) : Json()},
                 {"advice", advice},
                 {"warnings", warnings}});
  return result;
}

void say_phases(const TargetStatus& status) {
  std::map<mcp::Phase, std::string> notes = {
      {mcp::Phase::greeting, std::string(trim(status.protocol_version + " " + status.server))}};
  if (status.certificate_expiry)
    notes[mcp::Phase::tls] = "certificate valid until " + date_and_time(*status.certificate_expiry);
  if (status.tools) notes[mcp::Phase::listing] = count_of(*status.tools, "tool");
  if (status.resources) notes[mcp::Phase::listing] += ", " + count_of(*status.resources, "resource");
  if (status.prompts) notes[mcp::Phase::listing] += ", " + count_of(*status.prompts, "prompt");
  if (status.settings->read) notes[mcp::Phase::call] = status.settings->read->uri;
  if (status.settings->call) notes[mcp::Phase::call] = status.settings->call->tool;
  std::vector<std::vector<std::string>> steps;
  for (const auto& [phase, seconds] : status.timings)
    steps.push_back({name_of(phase), fmt::format("{:7.1f} ms", seconds * 1000), notes[phase]});
  say_table(steps, "  ");
}

void say_traffic(const TrafficReading& reading) {
  if (!reading.traffic)
    return say("  {} real traffic is unknown: {}", painted("warning:", Tone::notable), reading.problem);
  say("  traffic: {:.0f} requests a minute, of which {} are refused", reading.traffic->total * 60,
      percent(reading.traffic->share()));
}

void say_contract(const ContractDiff& diff) {
  say("  contract: {}", diff.breaks()  ? painted("broken", Tone::bad)
                        : diff.holds() ? painted("kept", Tone::good)
                                       : painted("unknown", Tone::notable) + ", because " + diff.problem);
  for (const std::string& line : diff.in_words()) say("    {}", line);
}

void say_check_run(const CheckRun& run) {
  const Tone tone = !run.doubt.empty() ? Tone::notable : run.cause ? Tone::bad : Tone::good;
  say("  check \"{}\": {}{}", run.check, painted(name_of(run.outcome()), tone),
      run.doubt.empty() ? "" : ", because " + run.doubt);
  for (const StepResult& step : run.steps) {
    const std::string time = step.outcome == StepOutcome::skipped ? "" : fmt::format("{:.1f} ms", step.seconds * 1000);
    say("    {:<7} {:>10}  {}", name_of(step.outcome), time, run.step_in_words(step));
  }
}

void say_outcome(const Outcome& outcome) {
  const TargetStatus& status = *outcome.status;
  say("{}  {}", outcome.ok() ? painted("ok", Tone::good) : painted("FAILED", Tone::bad), status.settings->name);
  say_phases(status);
  // A failure's evidence has them all.
  if (!outcome.probe_failure || outcome.probe_failure->cause != Cause::sign_in_broken) {
    for (const SignInCheck& check : checks_of(status))
      say("  {} {}",
          check.outcome == SignInOutcome::advice ? painted("advice:", Tone::notable) : "sign-in:", in_words(check));
  }
  if (status.traffic) say_traffic(status.traffic->reading);
  if (status.settings->contract) say_contract(status.contract_diff());
  for (std::size_t nth = 0; nth < status.checks.size(); ++nth) say_check_run(status.last_run_of(nth));
  if (outcome.probes > 1) say("  {} of {} probes failed", outcome.failed_probes, outcome.probes);
  if (status.unguarded) say("  {} {}", painted("note:", Tone::notable), unguarded_note);
  if (const auto cause = outcome.cause())
    say("  cause: {}{}", name_of(*cause), status.reason ? " (the reply says " + name_of(*status.reason) + ")" : "");
  if (!outcome.ok()) say("  {}", outcome.summary());
  if (outcome.probe_failure) {
    for (const std::string& line : outcome.probe_failure->evidence) say("    - {}", line);
  }
  if (outcome.failure()) say("  remedy: {}", outcome.failure()->remedy);
  for (const Finding& warning : outcome.warnings)
    say("  {} {}: {}", painted("warning", Tone::notable), name_of(warning.cause), warning.summary);
}

Exit cannot_write(const std::string& file) {
  return complain(Exit::bad_usage, fmt::format("cannot write {}: {}", file, std::generic_category().message(errno)));
}

Exit check_targets(Settings settings, const CheckRequest& request, bool json) {
  if (settings.targets.empty()) return complain(Exit::bad_usage, "there are no targets to check");
  // It is opened first, so that a wrong path costs no run of the steps.
  std::ofstream junit;
  if (request.junit) junit.open(*request.junit);
  if (!junit) return cannot_write(*request.junit);
  make_single_pass(settings);
  const Path database = settings.database;
  spdlog::set_level(spdlog::level::off);
  auto storage = StoredState::open(":memory:", settings);
  if (!storage) return complain(Exit::failed, storage.error());
  std::vector<Outcome> outcomes;
  Loop loop;
  http::CurlClient http(loop);
  Engine engine(http, std::move(*storage), std::make_shared<Settings>(std::move(settings)));
  if (request.verbose)
    http.trace = [](const auto& request, const auto& response) { remark(describe_exchange(request, response)); };
  loop.run_until_done(probe_all(engine, database, request.count, outcomes));

  Json results = Json::array();
  for (const Outcome& outcome : outcomes) json ? results.push_back(outcome_json(outcome)) : say_outcome(outcome);
  if (json) say_json({{"results", results}});
  if (request.junit && !(junit << junit_report(outcomes) << std::flush)) return cannot_write(*request.junit);
  return std::all_of(outcomes.begin(), outcomes.end(), std::mem_fn(&Outcome::ok)) ? Exit::healthy : Exit::failed;
}

Result<Labels> labels_from(const std::vector<std::string>& flags) {
  Labels labels;
  for (const std::string& flag : flags) {
    const std::size_t equals = flag.find('=');
    if (equals == std::string::npos || equals == 0 || equals + 1 == flag.size())
      return fail("--label takes NAME=VALUE, and not '{}'", printable(flag));
    const auto [label, is_new] = labels.emplace(flag.substr(0, equals), flag.substr(equals + 1));
    if (!is_new)
      return fail("--label names {} twice, and a target must have all that are given", printable(label->first));
  }
  return labels;
}

}  // namespace

Exit check(const Common& common, const CheckRequest& request, const UrlFlags& flags) {
  const std::string& subject = request.subject;
  const auto labels = labels_from(request.labels);
  if (!labels) return complain(Exit::bad_usage, labels.error());
  if (contains(subject, "://") && common.config.empty() && labels->empty()) {
    auto settings = settings_from_flags(subject, flags);
    return settings ? check_targets(std::move(*settings), request, common.json)
                    : complain(Exit::bad_usage, settings.error());
  }
  if (flags != UrlFlags()) return complain(Exit::bad_usage, flags_need_a_url);
  const auto picks = [&](const TargetSettings& target) {
    return (subject.empty() || is_called(target, subject)) && std::ranges::includes(target.labels, *labels);
  };
  return with_settings(common, {.picks = picks}, [&](Settings& settings) {
    if (!subject.empty()) {
      const auto target = find_target(settings, subject);
      if (!target) return complain(Exit::bad_usage, target.error());
      settings.targets = {*target};
    }
    std::erase_if(settings.targets, [&](const auto& target) { return !picks(*target); });
    if (settings.targets.empty() && !labels->empty())
      return complain(Exit::bad_usage, "no target has the label " + printable(join(request.labels, " and ")));
    return check_targets(std::move(settings), request, common.json);
  });
}

}  // namespace mcpcanary::commands
