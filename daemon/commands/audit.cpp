#include "base/json.hpp"
#include "base/text.hpp"
#include "daemon/audit/auditor.hpp"
#include "daemon/commands/command_loop.hpp"
#include "daemon/commands/mint_notice.hpp"
#include "daemon/commands/setup.hpp"

namespace mcpcanary::commands {
namespace {

using auditing::Check;
using auditing::Grade;
using auditing::Level;

Result<auditing::Options> audit_options(const AuditRequest& request, const CredentialSettings& credential) {
  auditing::Options options{.other_audience = request.other_audience, .wait_for_expiry = request.wait_for_expiry};
  if (request.revocation) options.revocation_wait = request.revocation_wait;
  if (!request.expired_token_file.empty()) {
    const auto token = read_token_input(request.expired_token_file);
    if (!token) return fail("--expired-token-file: {}", token.error());
    options.expired_token = *token;
  }
  if (!request.refresh_reuse) return options;
  const auto token = read_token_input(request.refresh_token_file);
  if (!token)
    return fail("--refresh-reuse reads a throwaway refresh token from standard input or --refresh-token-file: {}",
                token.error());
  if (!oauth::make_credential(credential, {})->kind().minted)
    return fail("--refresh-reuse needs a credential with a client at the issuer");
  if (*token == credential.token.read().value_or(Secret()))
    return fail("that is the daemon's own refresh token, which the test would destroy");
  options.throwaway_refresh_token = *token;
  return options;
}

void say_check(const Check& check) {
  std::string mark = check.grade == Grade::pass ? painted("pass      ", Tone::good) : "not tested";
  if (check.grade == Grade::fail)
    mark = check.level == Level::required ? painted("FAIL      ", Tone::bad) : painted("advice    ", Tone::notable);
  say("{}  {:<24} {}", mark, check.name, check.detail);
  if (!check.remedy.empty()) say("{:<36} {}", "", check.remedy);
}

}  // namespace

Exit audit(const Common& common, const AuditRequest& request) {
  return with_settings(common, {.skips_broken_files = true}, [&](const Settings& settings) {
    const auto found = find_target(settings, request.target);
    if (!found) return complain(Exit::bad_usage, found.error());
    const TargetSettings& target = **found;
    if (target.credential.empty())
      return complain(Exit::bad_usage, "the target has no credential, so there is nothing that it must refuse");
    auto options = audit_options(request, *settings.credentials.at(target.credential));
    if (!options) return complain(Exit::bad_usage, options.error());

    const MintNotice notice(settings.database, settings.defaults.timeout);
    CommandLoop io;
    auditing::Auditor auditor(io.http, settings, target, std::move(*options));
    Json results = Json::array();
    std::size_t failures = 0;
    for (const Check& check : io.await(auditor.run())) {
      failures += check.grade == Grade::fail && check.level == Level::required ? 1 : 0;
      results.push_back({{"name", check.name},
                         {"level", check.level},
                         {"result", check.grade},
                         {"detail", check.detail},
                         {"remedy", text_or_null(check.remedy)}});
      if (!common.json) say_check(check);
    }
    common.json ? say_json({{"target", target.name}, {"ok", failures == 0}, {"checks", results}})
                : say("\n{}: {}", target.name,
                      failures == 0 ? "no required check failed" : count_of(failures, "required check") + " failed");
    return failures == 0 ? Exit::healthy : Exit::failed;
  });
}

}  // namespace mcpcanary::commands
