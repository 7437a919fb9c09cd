#include "base/json.hpp"
#include "base/text.hpp"
#include "config/schema.hpp"
#include "daemon/commands/setup.hpp"
#include "daemon/commands/warnings.hpp"
#include "daemon/engine/layout.hpp"
#include "probes/oauth/mint_policy.hpp"
#include "probes/oauth/refresh.hpp"

namespace mcpcanary::commands {
namespace {

struct Forecast {
  Json mints = Json::array();
  std::vector<std::string> lines;
  std::vector<std::string> warnings;
};

void forecast_mints(const CredentialSettings& credential, std::size_t tokens, Forecast& forecast) {
  const Duration interval =
      credential.mint_interval.value_or(oauth::renewal_interval(credential.token_lifetime, std::nullopt));
  const int daily = oauth::daily_need(tokens, interval);
  const auto monthly = std::llround(static_cast<double>(tokens) * in_seconds(30 * one_day) / in_seconds(interval));
  const int limit = credential.max_mints_per_day.value_or(oauth::default_daily_limit(daily));
  forecast.mints.push_back(
      {{"name", credential.name}, {"tokens", tokens}, {"mints_per_month", monthly}, {"max_mints_per_day", limit}});
  forecast.lines.push_back(
      fmt::format("credential {}: about {} mints a month ({}, renewed every {}{}), at most {} a day", credential.name,
                  monthly, count_of(tokens, "token"), in_words(interval),
                  credential.mint_interval ? "" : " if tokens last " + in_words(credential.token_lifetime), limit));
  if (limit < daily)
    forecast.warnings.push_back(
        fmt::format("credential {} needs {} mints a day, more than its max_mints_per_day", credential.name, daily));
}

/// `fleet` has the targets of every shard.
Forecast forecast_for(const Settings& settings, const Settings& fleet, bool has_secrets) {
  Forecast forecast{.warnings = warnings_about(fleet)};
  auto unused = settings.credentials;
  for (const auto& target : fleet.targets) {
    for (const std::string& name : target->credentials()) unused.erase(name);
  }
  const Layout layout = lay_out(settings, {});
  for (const auto& [name, credential] : layout.credentials) {
    if (credential.kind.minted) forecast_mints(*credential.settings, credential.resources.size(), forecast);
  }
  for (const auto& [name, credential] : settings.credentials) {
    if (has_secrets && credential->type == CredentialType::refresh_token &&
        !oauth::RefreshChain(*credential, settings.database).has_token())
      forecast.warnings.push_back(
          fmt::format("the credential {} has no refresh token yet; run `{}`", name, credential->login_command));
  }
  for (const auto& entry : unused)
    forecast.warnings.push_back("no target uses the credential " + entry.first + ", so its issuer is not watched");
  if (fleet.targets.empty()) forecast.warnings.emplace_back("there are no targets yet");
  if (settings.receivers.empty())
    forecast.warnings.emplace_back(
        "there are no receivers, so incidents show only in the log, the metrics and the API");
  return forecast;
}

}  // namespace

Exit validate(const Common& common, const ValidateRequest& request) {
  const Path file = config_file(common);
  LoadOptions options{.needs_secrets = !request.no_secrets, .only_validates = true};
  auto settings = load_settings(file, options);
  options.all_shards = true;
  const auto fleet = settings && settings->shard.count > 1 ? load_settings(file, options) : settings;
  if (!fleet) settings = fleet;
  const Forecast forecast = settings ? forecast_for(*settings, *fleet, options.needs_secrets) : Forecast();
  const bool passes = settings && (!request.strict || forecast.warnings.empty());
  if (common.json) {
    Json errors = Json::array();
    for (const Problem& problem : settings ? Problems() : settings.error()) {
      errors.push_back({{"file", problem.file}, {"line", problem.line}, {"message", problem.message}});
    }
    say_json({{"valid", settings.has_value()},
              {"errors", errors},
              {"warnings", forecast.warnings},
              {"targets", settings ? settings->targets.size() : 0},
              {"credentials", forecast.mints}});
    return passes ? Exit::healthy : Exit::bad_usage;
  }
  if (!settings) return report_problems(settings.error());
  say("{} is valid: {}, {}, {}", file.string(), count_of(settings->targets.size(), "target"),
      count_of(settings->credentials.size(), "credential"), count_of(settings->receivers.size(), "receiver"));
  for (const std::string& line : forecast.lines) say(line);
  for (const std::string& warning : forecast.warnings) say("{} {}", painted("warning:", Tone::notable), warning);
  return passes ? Exit::healthy
                : complain(Exit::bad_usage, "--strict fails on " + count_of(forecast.warnings.size(), "warning"));
}

Exit print_schema() {
  say_json(configuration_schema());
  return Exit::healthy;
}

}  // namespace mcpcanary::commands
