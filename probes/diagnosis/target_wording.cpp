#include "probes/diagnosis/target_wording.hpp"

#include "base/text.hpp"

namespace mcpcanary {
namespace {

std::string key_of(const oauth::Token& token) {
  return token.kid.empty() ? "without a kid" : printable(token.kid, 100);
}

std::string token_in_words(const Trial& trial, const std::string& role, Time now) {
  if (!trial.token) return "A request without a token";
  std::vector<std::string> facts;
  const oauth::Token& token = *trial.token;
  if (token.is_jwt()) facts.push_back(fmt::format("{}, key {}", token.alg, key_of(token)));
  if (token.expires_at && !token.expiry_assumed) {
    facts.push_back((token.expired(now) ? "expired at " : "valid until ") + clock_time(*token.expires_at, now));
  }
  return facts.empty() ? role : fmt::format("{} ({})", role, join(facts, ", "));
}

std::string answers_in_words(const Trial& trial) {
  std::vector<std::string> parts;
  for (const Answer& answer : trial.answers) {
    std::string part = answer.failure ? answer.detail : "accepted";
    if (answer.reason) part += ", reason " + name_of(*answer.reason);
    if (parts.empty() || parts.back() != part) parts.push_back(part);
  }
  const bool repeated = parts.size() == 1 && trial.answers.size() > 1;
  return join(parts, "; then ") + (repeated ? fmt::format(", on each of {} connections", trial.answers.size()) : "");
}

void describe_trial(const Trial& trial, const std::string& role, Time now, std::vector<std::string>& lines) {
  lines.push_back(token_in_words(trial, role, now) + ": " + answers_in_words(trial));
  if (!trial.ever(&Answer::suspect) && trial.active != false) return;
  if (trial.standing == Standing::published) lines.push_back(role + " verifies against the JWKS");
  if (trial.active) lines.push_back(role + " is " + (*trial.active ? "active" : "not active") + ", says introspection");
  if (!trial.problems.empty()) lines.push_back(role + " fails the monitor's own checks: " + join(trial.problems, "; "));
}

std::vector<std::string> evidence_in_words(const Evidence& evidence) {
  std::vector<std::string> lines;
  describe_trial(evidence.current, "The current token", evidence.now, lines);
  if (evidence.fresh) describe_trial(*evidence.fresh, "A fresh token", evidence.now, lines);
  for (const Trial& witness : evidence.witnesses) describe_trial(witness, "The witness", evidence.now, lines);
  if (evidence.anonymous) {
    describe_trial({.answers = {*evidence.anonymous}}, "", evidence.now, lines);
  }
  return lines;
}

std::string who_failed(const Evidence& evidence) {
  if (!evidence.last_healthy) return evidence.target;
  return fmt::format("{}, which was healthy {} ago", evidence.target, in_words(evidence.now - *evidence.last_healthy));
}

struct Wording {
  std::string what;
  std::string remedy;
};

Wording skew_wording(const Trial& trial, Time now) {
  const Answer& answer = trial.complaint();
  const Duration ahead = answer.server_time.value_or(now) - now - trial.token->issuer_clock_offset;
  const std::string remedy = "Check the time synchronization of the server, and then of the issuer.";
  if (std::chrono::abs(ahead) > 5s) {
    return {fmt::format("it refuses a live token, and its clock is {} {}", in_words(ahead),
                        ahead > 0s ? "ahead" : "behind"),
            remedy};
  }
  return {fmt::format("it calls a live token {}, so its clock and the issuer's likely disagree",
                      answer.reason == Reason::token_expired ? "expired" : "not yet valid"),
          remedy};
}

Wording rejection_wording(const Ruling& ruling) {
  if (!ruling.trial.token) {
    return {"it demands a token, and this target has no credential",
            "Give the target a credential; `mcpcanary init URL` writes one. If the server should be open, check its "
            "gateway."};
  }
  if (has(ruling.also_possible, Cause::rotation_without_grace)) {
    return {fmt::format(
                "it refuses an unexpired token of key {} that worked before, so a key rotation without grace is likely",
                key_of(*ruling.trial.token)),
            "Ask whether the issuer has dropped that key. Set issuer or jwks_url on the credential, so that the "
            "monitor can tell."};
  }
  return {
      "it refuses the token, and the experiment found no narrower cause",
      "Read the server's log for this request, and compare the issuer, audience and scopes that it expects with the "
      "token's; `mcpcanary explain` shows them."};
}

Wording refusal_wording(const Ruling& ruling, const Evidence& evidence) {
  const Trial& trial = ruling.trial;
  const std::string noted = trial.problems.empty() ? "" : " (" + join(trial.problems, "; ") + ")";
  switch (ruling.cause) {
    case Cause::intermittent_rejection:
      return {fmt::format("it refused a token and then accepted it again, in at least {} of the last {} probes",
                          strays_for_incident, stray_window),
              "Compare the server's replicas: one likely has other keys, another configuration or a wrong clock."};
    case Cause::clock_skew:
      return skew_wording(trial, evidence.now);
    case Cause::claims_mismatch:
      return {"it refuses the claims of a fresh token" + noted,
              "Make the issuer and audience that the server expects match those in the token. If only the monitor is "
              "affected, correct resource or audience on its credential."};
    case Cause::insufficient_scope:
      return {"it says that a fresh token lacks a scope" + noted,
              "Grant the scope to the client at the issuer and list it in the credential's scopes, or undo the "
              "server's new requirement."};
    case Cause::algorithm_rejected: {
      const std::string algorithm = trial.token->is_jwt() ? trial.token->alg : "the issuer's algorithm";
      return {"it refuses tokens signed with " + algorithm,
              fmt::format("Allow {} in the server's verifier until the last such token has expired.", algorithm)};
    }
    case Cause::stale_jwks_cache:
      return {fmt::format("it refuses tokens of the new, published key {} and accepted those of an older key, so its "
                          "copy of the JWKS is likely stale",
                          key_of(*trial.token)),
              "Flush the server's JWKS cache or restart it, and make it fetch again when it meets an unknown kid."};
    case Cause::verifier_failure:
      return {trial.complaint().reason == Reason::verifier_unavailable
                  ? "it says that it cannot verify tokens, while the issuer answers the monitor"
                  : "it refuses a valid token under a key that it accepted before, so its verifier is likely broken",
              "Check that the server can reach the issuer, and look at its last deploy or configuration change."};
    default:
      return rejection_wording(ruling);
  }
}

std::string failure_remedy(Cause cause, int status) {
  switch (cause) {
    case Cause::dns_failure:
      return "Check the name's DNS records and the monitor's resolver.";
    case Cause::connect_failure:
      return "Check that the server is running, and that its load balancer and firewall let connections through.";
    case Cause::tls_failure:
      return "Serve a valid certificate with its full chain. For a private authority, set tls.ca_file on the target.";
    case Cause::timeout:
      return "Check the server's load and what it depends on. If it is merely slow, raise the target's timeout.";
    case Cause::rate_limited:
      return "Exempt the monitor's client from the rate limit, or lengthen the target's interval.";
    case Cause::protocol_error:
      return "Check that the URL is the MCP endpoint and that no proxy alters replies; `mcpcanary check --verbose` "
             "shows the exchange.";
    case Cause::tool_failure:
      return "Check the tool and what it depends on, and that the configured arguments still fit it.";
    case Cause::assertion_failed:
      return "Check the server's last deploy. If the change is intended, update the target's expectations.";
    default:
      if (status / 100 == 3)
        return "If the server has moved, put its new address in the target's url; otherwise fix the redirect.";
      return status >= 500 ? "Read the logs of the server and of the proxy in front of it."
                           : "Check the target's url, and the routes of the proxy in front of the server.";
  }
}

Finding target_notice(const std::string& target, const char* topic, Cause cause, Severity severity) {
  return {.subject = target_subject(target, topic), .cause = cause, .severity = severity};
}

}  // namespace

Victim describe_victim(const Ruling& ruling, const Evidence& evidence) {
  const int status = ruling.trial.complaint().status;
  const std::string what = status >= 400 ? fmt::format("HTTP {}", status) : "A refusal";
  Victim victim{what + " from " + who_failed(evidence), evidence_in_words(evidence), ruling.also_possible};
  if (evidence.last_healthy)
    victim.last_healthy = {*evidence.last_healthy, "last_healthy", "The last healthy probe of " + evidence.target};
  return victim;
}

Finding describe_failure(const Ruling& ruling, const Evidence& evidence) {
  const Answer& answer = ruling.trial.complaint();
  Finding finding{.subject = target_subject(evidence.target),
                  .cause = ruling.cause,
                  .also_possible = ruling.also_possible,
                  .evidence = evidence_in_words(evidence),
                  .issuer = evidence.issuer};
  if (ruling.cause < Cause::dns_failure) {
    Wording wording = refusal_wording(ruling, evidence);
    finding.summary = describe_victim(ruling, evidence).headline + ": " + wording.what + ".";
    finding.remedy = std::move(wording.remedy);
    if (ruling.trial.token) finding.kid = printable(ruling.trial.token->kid, 100);
    return finding;
  }
  const bool names_step = answer.status != 0 && ruling.cause != Cause::assertion_failed;
  finding.summary = fmt::format("Probe of {}{} failed{}: {}.", who_failed(evidence), evidence.last_healthy ? "," : "",
                                names_step ? " at the " + name_of(answer.step) : "", answer.detail);
  finding.remedy = failure_remedy(ruling.cause, answer.status);
  finding.gist = ruling.cause == Cause::tls_failure ? answer.detail : std::to_string(answer.status);
  return finding;
}

Finding auth_not_enforced(const std::string& target, const std::string& how) {
  Finding finding = target_notice(target, "auth", Cause::auth_not_enforced, Severity::critical);
  finding.summary = fmt::format("{} does not enforce authentication: it lists its tools to a request {}.", target, how);
  finding.evidence = {"Tools were listed to a request " + how};
  finding.remedy = "Restore the server's token verification now, and review its log for what was done meanwhile.";
  finding.gist = how;
  return finding;
}

std::optional<Finding> certificate_expiring(const TargetSettings& target, Time expiry, Time now) {
  if (expiry - now >= target.certificate_warning) return std::nullopt;
  Finding finding = target_notice(target.name, "certificate", Cause::certificate_expiring, Severity::warning);
  finding.summary = fmt::format("The TLS certificate of {} expires at {}.", target.name, date_and_time(expiry));
  finding.evidence = {fmt::format("The chain that {} serves has {} left", target.url.host, in_words(expiry - now))};
  finding.remedy = "Renew the certificate, and find out why that did not happen by itself.";
  finding.deadline = expiry;
  finding.gist = rfc3339(expiry);
  return finding;
}

std::optional<Finding> tools_changed(const std::string& target, const mcp::ToolDigests& before,
                                     const mcp::ToolDigests& after) {
  std::map<std::string, std::vector<std::string>> changes;
  for (const auto& [name, digest] : after) {
    const auto earlier = before.find(name);
    if (earlier == before.end()) {
      changes["added"].push_back(name);
    } else if (earlier->second != digest) {
      changes[earlier->second.schemas == digest.schemas ? "changed the description of" : "changed the schema of"]
          .push_back(name);
    }
  }
  for (const auto& tool : before) {
    if (!after.contains(tool.first)) changes["removed"].push_back(tool.first);
  }
  if (changes.empty()) return std::nullopt;
  Finding finding = target_notice(target, "tools", Cause::tools_changed, Severity::warning);
  std::vector<std::string> briefly;
  for (const auto& [what, names] : changes) {
    briefly.push_back(what + " " + printable(join_some(names)));
    finding.evidence.push_back("It " + what + " " + printable(join_some(names, 50), 2000));
  }
  finding.summary = fmt::format("The tools of {} changed: it {}.", target, join(briefly, "; "));
  finding.remedy = "Nothing, if this was a planned release. Otherwise find out who changed the server.";
  finding.gist = finding.summary;
  return finding;
}

}  // namespace mcpcanary
