#include "diagnosis/checks/turn.hpp"
#include "diagnosis/rules/sign_in_rules.hpp"

namespace mcpcanary::correlation {
namespace {

constexpr int polls_between_readings = 6;

/// Whether the issuer's outage, or a target's walk, already says what this is to users.
bool is_reported_otherwise(const State& state, const IssuerRecord& issuer) {
  if ((issuer.jwks && issuer.jwks->unsound()) || token_endpoint_of(state, issuer).unsound()) return true;
  return std::any_of(issuer.targets.begin(), issuer.targets.end(), [&](const std::string& name) {
    const auto& record = state.targets.at(name).sign_in;
    const SignInCheck* worst =
        record && record->walk && record->walk->issuer == issuer.watched.name ? worst_of(*record->walk) : nullptr;
    return worst != nullptr && (worst->step == SignInStep::issuer_metadata || worst->step == SignInStep::token);
  });
}

void ask_for_a_walk(Turn& turn, const IssuerRecord& issuer) {
  for (const std::string& name : issuer.targets) {
    const auto& record = turn.state.targets.at(name).sign_in;
    if (!record) continue;
    record->doubted = true;
    return turn.ask(ProbeNow{name});
  }
}

}  // namespace

void count_poll_for_discovery(Turn& turn, IssuerRecord& issuer) {
  // An issuer that is down, or that throttles the monitor, is left alone.
  if (issuer.jwks_failing()) return;
  const bool in_doubt = std::ranges::any_of(issuer.watched.credentials, [&](const std::string& name) {
    return turn.state.credentials.at(name).discovery.tries.wants_tries();
  });
  if (!in_doubt && ++issuer.polls_since_discovery < polls_between_readings) return;
  issuer.polls_since_discovery = 0;
  turn.ask(ReadDiscovery{issuer.watched.name});
}

void handle(Turn& turn, const DiscoveryRead& read) {
  CredentialRecord* credential = find_in(turn.state.credentials, read.credential);
  const IssuerRecord* issuer =
      credential == nullptr ? nullptr : find_in(turn.state.issuers, credential->watched.issuer);
  if (issuer == nullptr) return;
  // An issuer needs no metadata if the configuration names its endpoints.
  const bool matters = read.worked_before || credential->discovery.tries.stands();
  if (read.failure && is_reported_otherwise(turn.state, *issuer)) {
    credential->discovery.tries.interrupt();
  } else if (read.failure && matters) {
    if (!credential->discovery.tries.failing()) ask_for_a_walk(turn, *issuer);
    credential->discovery.fail(*read.failure, issuer->cadence, turn.now);
  } else {
    credential->discovery.tries.pass(issuer->cadence, turn.now.steady);
  }
  request_review(turn, Scope::issuer, issuer->watched.name);
}

void review_discovery(const State& state, const IssuerRecord& issuer, const IssuerEvidence& evidence, Review& review) {
  const Subject subject = subject_of(Cause::discovery_broken, evidence.name);
  Endpoint worst;
  for (const std::string& name : issuer.watched.credentials) {
    const CredentialRecord& credential = state.credentials.at(name);
    if (credential.watched.discovers) worst = worse(worst, credential.discovery);
  }
  if (worst.tries.hurts()) review.undecided.insert(subject);
  if (!worst.tries.hurts() || !worst.tries.failing() || worst.detail.empty() || is_reported_otherwise(state, issuer))
    return;
  Finding& finding = review.findings.emplace_back(
      finding_of(Cause::discovery_broken, evidence.name, {{"detail", worst.detail}}, evidence.managed));
  finding.issuer = evidence.name;
  finding.evidence = {fmt::format("Readings have failed since {}: {}",
                                  clock_time(worst.tries.standing().since, evidence.now), worst.detail),
                      "The monitor goes on with the endpoints that it read before"};
  finding.check_interval = evidence.cadence.interval;
}

}  // namespace mcpcanary::correlation
