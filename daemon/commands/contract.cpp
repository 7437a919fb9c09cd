#include <iostream>

#include "contract/compare.hpp"
#include "daemon/commands/command_loop.hpp"
#include "daemon/commands/mint_notice.hpp"
#include "daemon/commands/setup.hpp"
#include "probes/mcp/messages.hpp"
#include "probes/mcp/probe.hpp"
#include "probes/oauth/credential.hpp"

namespace mcpcanary::commands {
namespace {

bool is_url(const std::string& source) { return contains(source, "://"); }

/// Asks servers for their contracts, and keeps what it has sent them.
class ContractFetcher {
 public:
  ContractFetcher(const Common& common, const UrlFlags& flags) : common_(common), flags_(flags) {}

  /// Gives settings that have only that target. A configuration's problems are reported here.
  Result<Settings> settings_for(const std::string& server) const {
    if (is_url(server) && (common_.config.empty() || flags_ != UrlFlags())) return settings_from_flags(server, flags_);
    const auto picks = [&](const TargetSettings& target) { return is_called(target, server); };
    // A shell empties the contract's file before this command can print the new one.
    auto settings =
        load_settings(config_file(common_), {.needs_contracts = false, .picks = picks, .skips_broken_files = true});
    if (!settings) {
      report_problems(settings.error());
      return fail("{} cannot be looked up in the configuration", printable(server));
    }
    const auto target = find_target(*settings, server);
    if (!target && is_url(server)) return settings_from_flags(server, flags_);
    if (!target) return fail("{}", target.error());
    settings->targets = {*target};
    return std::move(*settings);
  }

  Result<contract::Contract> fetch(const Settings& settings) {
    const TargetSettings& target = *settings.targets.front();
    const MintNotice notice(settings.database, settings.defaults.timeout);
    CommandLoop io;
    http::SecretFields authorization;
    if (!target.credential.empty()) {
      const auto& configured = settings.credentials.at(target.credential);
      const auto credential = oauth::make_credential(*configured, settings.database);
      oauth::IssuerClient issuer(io.http, configured, settings.defaults.timeout);
      const auto grant = io.await(credential->obtain(issuer, configured->resource_for(target.url)));
      if (!grant) return fail("no token could be had for {}: {}", target.name, grant.error().detail);
      authorization.push_back(credential->header(grant->token.value));
    }
    http::Connection connection(io.http, *target.transport);
    mcp::ReplyReader reader(io.loop);
    mcp::Memory memory;
    const mcp::Plan plan{.until = Step::listing, .assertions = false, .lists_offer = true};
    mcp::Report report = io.await(mcp::probe(connection, reader, target, memory, std::move(authorization), plan));
    secrets.insert(secrets.end(), report.secrets.begin(), report.secrets.end());
    // Half a contract would pass for a server that has lost the rest.
    const std::string problem = report.failure ? mcp::describe(*report.failure, secrets) : report.offer_problem;
    if (!problem.empty()) return fail("the contract of {} cannot be read: {}", target.name, problem);
    return contract::Contract{report.tools, std::move(report.other_items)};
  }

  Result<contract::Contract> read(const std::string& source) {
    std::error_code missing;
    const auto status = std::filesystem::status(source, missing);
    if (std::filesystem::exists(status) && !std::filesystem::is_directory(status)) return read_contract(source);
    return settings_for(source)
        .map_error([&](const std::string& error) {
          return is_url(source) ? error : fmt::format("there is no file {}, and {}", printable(source), error);
        })
        .and_then([&](const Settings& settings) { return fetch(settings); });
  }

  std::vector<Secret> secrets;

 private:
  const Common& common_;
  const UrlFlags& flags_;
};

void say_diff(const ContractDiff& diff) {
  constexpr std::array tones = {Tone::notable, Tone::good, Tone::notable, Tone::bad};
  for (const ContractChange& change : diff.changes) {
    const Tone tone = tones.at(static_cast<std::size_t>(change.kind));
    say("{}  {}: {}", painted(fmt::format("{:<10}", name_of(change.kind)), tone), change.item(), change.detail);
  }
  if (diff.total() == 0) return say("There is no difference.");
  say("\n{}: {} breaking, {} undecided, {} compatible and {} of wording.", count_of(diff.total(), "change"),
      diff.count(ChangeKind::breaking), diff.count(ChangeKind::undecided), diff.count(ChangeKind::compatible),
      diff.count(ChangeKind::wording));
}

}  // namespace

Exit save_contract(const Common& common, const std::string& server, const UrlFlags& flags) {
  if (flags != UrlFlags() && !is_url(server)) return complain(Exit::bad_usage, flags_need_a_url);
  ContractFetcher fetcher(common, flags);
  const auto settings = fetcher.settings_for(server);
  if (!settings) return complain(Exit::bad_usage, settings.error());
  const auto offered = fetcher.fetch(*settings);
  if (!offered) return complain(Exit::failed, offered.error());
  const std::string text = contract::serialize(*offered, fetcher.secrets);
  if (const auto readable = contract::parse(text); !readable)
    return complain(Exit::failed, "the contract could not be read back, since it " + readable.error());
  say(text);
  return std::cout ? Exit::healthy : complain(Exit::failed, "the contract could not be written in full");
}

Exit diff_contracts(const Common& common, const std::array<std::string, 2>& sides, const UrlFlags& flags, bool strict) {
  if (flags != UrlFlags() && std::ranges::none_of(sides, is_url)) return complain(Exit::bad_usage, flags_need_a_url);
  ContractFetcher fetcher(common, flags);
  const auto before = fetcher.read(sides[0]);
  if (!before) return complain(Exit::bad_usage, before.error());
  const auto after = fetcher.read(sides[1]);
  if (!after) return complain(Exit::bad_usage, after.error());
  const auto is_in_both = [&](const auto& list) { return after->others.contains(list.first); };
  if (!(before->tools && after->tools) && std::ranges::none_of(before->others, is_in_both))
    return complain(Exit::bad_usage, "the two have no list in common, so there is nothing to compare");
  const ContractDiff diff = contract::compare(*before, *after, fetcher.secrets);
  common.json ? say_json(contract::as_json(diff)) : say_diff(diff);
  if (diff.breaks()) return Exit::failed;
  if (!diff.problem.empty()) return complain(Exit::bad_usage, diff.problem);
  return strict && diff.count(ChangeKind::undecided) > 0 ? Exit::failed : Exit::healthy;
}

}  // namespace mcpcanary::commands
