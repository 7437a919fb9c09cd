#include "daemon/web/api.hpp"

#include "base/json.hpp"
#include "base/text.hpp"
#include "base/version.hpp"
#include "contract/compare.hpp"
#include "daemon/control/parameters.hpp"
#include "diagnosis/rules/sign_in_rules.hpp"
#include "storage/history.hpp"
#include "storage/incidents.hpp"
#include "storage/tools.hpp"

namespace mcpcanary::web {
namespace {

constexpr const char* json_type = "application/json";
constexpr std::int64_t unlimited = std::numeric_limits<std::int64_t>::max();

/// Each word must be in its name, address, cause or labels. One with an equals sign must name a label exactly.
bool mentions(const TargetStatus& target, const std::string& search, const std::vector<std::string>& words) {
  const TargetSettings& settings = *target.settings;
  std::string text = settings.name + " " + settings.url.shown() + " " + (target.cause ? name_of(*target.cause) : "");
  for (const auto& [name, value] : settings.labels) text += fmt::format(" {} {}", name, value);
  text = lower(text);
  return storage::has_label(settings.labels, search) ||
         std::all_of(words.begin(), words.end(), [&](const std::string& word) {
           return contains(text, word) || storage::has_label(settings.labels, word);
         });
}

/// What keeps each target quiet. The notifier's record of its open incidents decides, if it has any.
class Muting {
 public:
  explicit Muting(const Snapshot& snapshot) : snapshot_(snapshot) {
    for (const auto& incident : snapshot.open_incidents) {
      const MutedBy* muted = find_in(snapshot.muted_incidents, incident->id);
      const auto note = [&](const std::string& target) {
        auto& known = by_incidents_.try_emplace(target, muted == nullptr ? MutedBy() : *muted).first->second;
        if (muted == nullptr) known.reset();
      };
      for (const std::string& target : incident->targets) {
        if (!incident->is_group() || incident->members.contains(target)) note(target);
      }
      std::ranges::for_each(incident->at_risk, note);
    }
  }

  Json fields_for(const TargetStatus& target) const {
    const auto* known = find_in(by_incidents_, target.settings->name);
    const auto muted = known == nullptr ? of_next_fault(target) : *known;
    return {{"muted", muted.has_value()}, {"muted_by", muted}};
  }

 private:
  std::optional<MutedBy> of_next_fault(const TargetStatus& target) const {
    const auto mutes_it = [&](const Silence& silence) {
      return silence.ends_at > snapshot_.now && covers(silence.matcher, *target.settings, target.issuer, target.cause);
    };
    if (std::ranges::any_of(snapshot_.silences, mutes_it)) return MutedBy::silence;
    if (in_maintenance(target.maintained(), snapshot_.settings->maintenance, snapshot_.now))
      return MutedBy::maintenance;
    return std::nullopt;
  }

  const Snapshot& snapshot_;
  std::map<std::string_view, std::optional<MutedBy>> by_incidents_;
};

Json objective_json(const std::optional<Attainment>& attainment) {
  if (!attainment) return nullptr;
  return {{"objective", attainment->objective},
          {"days", Attainment::days},
          {"availability", attainment->availability},
          {"error_budget_left", attainment->error_budget_left},
          {"latency_p95_seconds", attainment->latency_p95}};
}

template <class Number>
Json timings_json(const std::array<Number, 6>& phases, double scale) {
  Json timings = Json::object();
  for_each_enumerator<mcp::Phase>([&](mcp::Phase phase, const char* name) {
    const double seconds = static_cast<double>(phases.at(static_cast<std::size_t>(phase))) * scale;
    if (seconds > 0) timings[name] = seconds;
  });
  return timings;
}

Json history_json(storage::Database& database, const TargetSettings& target, const std::string& span,
                  bool with_timings) {
  Json history = Json::array();
  const Duration length = span == "day" ? one_day : 1h;
  for (const Rollup& sum : storage::load_rollups(database, target.name, length)) {
    const TimeSpent time = sum.estimated_time(target.cadence.interval, length);
    const auto latencies = static_cast<double>(sum.latencies());
    history.push_back({{"start", rfc3339(sum.start)},
                       {"up", sum.up},
                       {"degraded", sum.degraded},
                       {"down", sum.down},
                       {"observed_seconds", in_seconds(time.observed())},
                       {"lost_seconds", in_seconds(time.lost)},
                       {"latency_mean", latencies > 0 ? Json(sum.latency_sum / latencies) : Json()},
                       {"latency_max", latencies > 0 ? Json(sum.latency_max) : Json()}});
    if (with_timings)
      history.back()["timings"] =
          timings_json(sum.phase_microseconds, 1e-6 / static_cast<double>(std::max<std::int64_t>(sum.phased, 1)));
  }
  return history;
}

Json users_json(const Health& health) {
  Json users = Json::object();
  for_each_enumerator<Users>([&](Users kind, const char* name) {
    const auto index = static_cast<std::size_t>(kind);
    const Time since = health.users_since.at(index);
    users[name] = {{"served", health.users.at(index)}, {"since", since == Time() ? Json() : Json(rfc3339(since))}};
  });
  return users;
}

Json counts_json(const Snapshot& snapshot) {
  Json states = Json::object();
  for (const auto& [state, count] : snapshot.targets_by_state()) states[name_of(state)] = count;
  return states;
}

Json traffic_json(const TrafficStatus& status) {
  const auto& traffic = status.reading.traffic;
  return {{"refused_per_second", traffic ? Json(traffic->refused) : Json()},
          {"total_per_second", traffic ? Json(traffic->total) : Json()},
          {"refused_share", traffic ? Json(traffic->share()) : Json()},
          {"baseline_share", status.baseline_share},
          {"problem", text_or_null(status.reading.problem)}};
}

/// Null while every target's traffic is known.
Json unknown_traffic_json(const Snapshot& snapshot) {
  const auto unknown = [](const auto& target) { return target->traffic && !target->traffic->reading.traffic; };
  const auto first = std::find_if(snapshot.targets.begin(), snapshot.targets.end(), unknown);
  if (first == snapshot.targets.end()) return nullptr;
  return {{"targets", std::count_if(first, snapshot.targets.end(), unknown)},
          {"example", (*first)->settings->name},
          {"problem", (*first)->traffic->reading.problem}};
}

Json sign_in_json(const SignInWalk& walk) {
  Json steps = Json::array();
  for (const SignInCheck& check : walk.checks) {
    steps.push_back({{"step", check.step},
                     {"outcome", check.outcome},
                     {"address", text_or_null(check.address)},
                     {"expected", text_or_null(check.expected)},
                     {"got", text_or_null(check.got)},
                     {"summary", in_words(check)}});
  }
  return {{"issuer", text_or_null(walk.issuer)}, {"walked_at", rfc3339(walk.at)}, {"steps", std::move(steps)}};
}

Json checks_json(const TargetStatus& target) {
  Json checks = Json::array();
  for (std::size_t nth = 0; nth < target.checks.size(); ++nth) {
    const CheckRun run = target.last_run_of(nth);
    Json steps = Json::array();
    for (const StepResult& step : run.steps) {
      steps.push_back({{"action", step.action},
                       {"outcome", step.outcome},
                       {"expected", text_or_null(step.expected)},
                       {"got", text_or_null(step.got)},
                       {"summary", step.in_words()},
                       {"duration_seconds", step.outcome == StepOutcome::skipped ? Json() : Json(step.seconds)}});
    }
    const bool ran = run.steps.front().outcome != StepOutcome::skipped;
    checks.push_back({{"name", run.check},
                      {"outcome", run.outcome()},
                      {"cause", run.doubt.empty() ? Json(run.cause) : Json()},
                      {"summary", run.summary(target.settings->name)},
                      {"ran_at", ran ? Json(rfc3339(run.at)) : Json()},
                      {"duration_seconds", ran ? Json(run.seconds) : Json()},
                      {"steps", std::move(steps)}});
  }
  return checks;
}

Json contract_json(const TargetStatus& target) {
  if (target.settings->contract_file.empty()) return nullptr;
  Json shown = contract::as_json(target.contract_diff());
  shown["file"] = target.settings->contract_file;
  return shown;
}

Reply list_targets(control::Parameters query, control::Context& context) {
  constexpr std::size_t most_words = 20;
  const Snapshot& snapshot = *context.live;
  const std::string search = lower(trim(query.text("q")));
  const std::vector<std::string> words = split(search, " ");
  const auto state = query.named<TargetState>("state");
  const std::string history = query.choice("history", {"hour", "day"});
  const bool worst_first = query.choice("sort", {"state"}) == "state";
  const std::int64_t offset = query.number("offset", 0, 0);
  const std::int64_t limit = std::min(query.number("limit", unlimited, 1), history.empty() ? unlimited : 200);
  if (words.size() > most_words) query.complain(fmt::format("q takes at most {} words", most_words));
  if (const auto complaint = query.complaint()) return json_error(400, *complaint);

  Snapshot found{.targets = snapshot.targets};
  auto& targets = found.targets;
  std::erase_if(targets, [&](const auto& target) { return !search.empty() && !mentions(*target, search, words); });
  const Json counts = counts_json(found);
  std::erase_if(targets, [&](const auto& target) { return state && target->health.state != state; });
  const auto rank = [](const auto& target) {
    return std::pair(target->health.state != TargetState::up, target->health.state);
  };
  if (worst_first) {
    std::stable_sort(targets.begin(), targets.end(),
                     [&](const auto& one, const auto& other) { return rank(one) > rank(other); });
  }
  const Muting muting(snapshot);
  // One target at a time: a tree of ten thousand would be many times the size of its text.
  std::string body = fmt::format(R"({{"total":{},"counts":{},"targets":[)", targets.size(), dump(counts));
  for (std::int64_t at = offset; at < std::ssize(targets) && at - offset < limit; ++at) {
    Json item = public_json(*targets[at]);
    item.update(muting.fields_for(*targets[at]));
    item["objective"] = objective_json(snapshot.attainment_of(*targets[at]->settings));
    if (!history.empty()) item["history"] = history_json(context.database(), *targets[at]->settings, history, false);
    body.append(at == offset ? "" : ",").append(dump(item));
  }
  return {200, json_type, std::move(body) + "]}\n"};
}

Reply show_target(control::Parameters query, control::Context& context, const RecentHistory& recent) {
  const std::string name = query.text("name");
  const std::string history = query.choice("history", {"hour", "day"});
  if (const auto complaint = query.complaint()) return json_error(400, *complaint);
  const auto& targets = context.live->targets;
  const auto found =
      std::find_if(targets.begin(), targets.end(), [&](const auto& target) { return target->settings->name == name; });
  if (found == targets.end()) return json_error(404, "there is no such target");

  Json shown = public_json(**found);
  shown.update(Muting(*context.live).fields_for(**found));
  shown.update({{"objective", objective_json(context.live->attainment_of(*(*found)->settings))},
                {"tokens", Json::array()},
                {"recent", Json::array()}});
  for (const PresentedToken& token : (*found)->tokens) {
    shown["tokens"].push_back({{"kid", text_or_null(printable(token.kid))},
                               {"alg", text_or_null(printable(token.alg))},
                               {"expires_at", time_or_null(token.expires_at)},
                               {"witness", token.witness},
                               {"accepted", token.outcome == TokenOutcome::accepted},
                               {"outcome", token.outcome}});
  }
  for (const ProbeSample& probe : recent.probes) {
    shown["recent"].push_back({{"at", rfc3339(probe.at)},
                               {"state", probe.state},
                               {"duration_seconds", probe.seconds},
                               {"timings", timings_json(probe.phases, 1)}});
  }
  if ((*found)->traffic) {
    Json& samples = shown["traffic"]["recent"] = Json::array();
    for (const TrafficSample& sample : recent.traffic)
      samples.push_back(
          {{"at", rfc3339(sample.at)}, {"refused_per_second", sample.refused}, {"total_per_second", sample.total}});
  }
  if (!history.empty()) {
    shown["history"] = history_json(context.database(), *(*found)->settings, history, true);
    shown["tool_names"] = storage::load_tool_names(context.database(), name);
  }
  return json_reply(200, shown);
}

/// Null unless a silence or a maintenance window mutes every alert.
Json all_muted_json(const Snapshot& snapshot) {
  const auto mutes_all = [](const Matcher& matcher) {
    return matcher.max_severity.value_or(Severity::critical) == Severity::critical &&
           matcher.filters().size() == (matcher.max_severity ? 1 : 0);
  };
  const Silence* longest = nullptr;
  for (const Silence& silence : snapshot.silences) {
    if (mutes_all(silence.matcher) && silence.ends_at > (longest == nullptr ? snapshot.now : longest->ends_at))
      longest = &silence;
  }
  if (longest != nullptr) return {{"silence", longest->id}, {"until", rfc3339(longest->ends_at)}};
  const bool in_window = std::any_of(snapshot.mutes.begin(), snapshot.mutes.end(), mutes_all);
  return in_window ? Json{{"silence", nullptr}, {"until", nullptr}} : Json();
}

Reply show_status(const Snapshot& snapshot, const Settings& settings) {
  const auto& open = snapshot.open_incidents;
  const auto is_critical = [](const auto& incident) { return incident->finding.severity == Severity::critical; };
  Json receivers = Json::array();
  for (const ReceiverStatus& receiver : snapshot.receivers) {
    receivers.push_back({{"name", receiver.name},
                         {"type", receiver.type},
                         {"pending", receiver.pending},
                         {"delivered", receiver.delivered},
                         {"failed", receiver.failed},
                         {"last_error", text_or_null(receiver.last_error)}});
  }
  Json broken = Json::array();
  for (const BrokenFile& file : settings.broken_files) broken.push_back({{"file", file.file}, {"kept", file.kept}});
  return json_reply(200, {{"version", version},
                          {"region", text_or_null(settings.region)},
                          {"now", rfc3339(snapshot.now)},
                          {"targets", counts_json(snapshot)},
                          {"open_incidents", open.size()},
                          {"critical_incidents", std::count_if(open.begin(), open.end(), is_critical)},
                          {"writable", settings.admin_token.is_set()},
                          {"receivers", receivers},
                          {"all_muted", all_muted_json(snapshot)},
                          {"unknown_traffic", unknown_traffic_json(snapshot)},
                          {"database_healthy", snapshot.database_healthy},
                          {"token_store_healthy", snapshot.token_store_healthy},
                          {"config_current", snapshot.config_current},
                          {"main_file_current", snapshot.main_file_current},
                          {"broken_files", broken},
                          {"scheduler_lag_seconds", snapshot.scheduler_lag}});
}

}  // namespace

Reply json_reply(int status, const Json& body) { return {status, json_type, dump(body) + "\n"}; }

Reply json_error(int status, const std::string& message) { return json_reply(status, {{"error", message}}); }

Json public_json(const TargetStatus& target) {
  Json timings = Json::object();
  for (const auto& [phase, seconds] : target.timings) timings[name_of(phase)] = seconds;
  return {{"name", target.settings->name},
          {"url", target.settings->url.shown()},
          {"credential", text_or_null(target.settings->credential)},
          {"labels", target.settings->labels},
          {"runbook_url", target.settings->runbook_url ? Json(*target.settings->runbook_url) : Json()},
          {"issuer", text_or_null(target.issuer)},
          {"state", target.health.state},
          {"state_since", time_or_null(target.health.since)},
          {"users", users_json(target.health)},
          {"cause", target.cause},
          {"reason", target.reason},
          {"summary", text_or_null(target.summary)},
          {"http_status", target.http_status == 0 ? Json() : Json(target.http_status)},
          {"protocol_version", text_or_null(target.protocol_version)},
          {"server", text_or_null(target.server)},
          {"tools", target.tools},
          {"resources", target.resources},
          {"prompts", target.prompts},
          {"sign_in", target.sign_in ? sign_in_json(*target.sign_in) : Json()},
          {"traffic", target.traffic ? traffic_json(*target.traffic) : Json()},
          {"checks", checks_json(target)},
          {"contract", contract_json(target)},
          {"witnesses", target.witnesses},
          {"guarded_step", target.unguarded ? Json("none") : Json(target.guarded_step)},
          {"token_problems", target.token_problems},
          {"duration_seconds", target.probed_at ? Json(target.seconds) : Json()},
          {"timings", timings},
          {"certificate_expires_at", time_or_null(target.certificate_expiry)},
          {"last_probe_at", time_or_null(target.probed_at)},
          {"last_healthy_at", time_or_null(target.health.last_healthy)}};
}

bool is_status_route(std::string_view path) { return path == "targets" || path == "target" || path == "status"; }

Reply answer_status_route(const control::Call& call, control::Context& context, const RecentHistory& recent) {
  try {
    if (call.path == "targets") return list_targets(control::Parameters(call.query), context);
    if (call.path == "target") return show_target(control::Parameters(call.query), context, recent);
    return show_status(*context.live, context.settings);
  } catch (const std::exception& error) {
    return json_error(503, fmt::format("the database cannot be read: {}", error.what()));
  }
}

}  // namespace mcpcanary::web
