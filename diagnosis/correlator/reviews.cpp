#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary::correlation {
namespace {

Cadence cadence_at(const State& state, Duration interval) {
  Cadence cadence = state.defaults;
  cadence.interval = interval;
  return cadence;
}

void add_tokens(IssuerEvidence& evidence, const IssuerRecord& issuer, const TokensHeld& held) {
  for (const auto& [key, until] : held.held_until) {
    if (evidence.now < until) evidence.witnessed.insert(key);
  }
  for (const TokenFacts& token : held.current) {
    if (!evidence.unpublished && !token.expired(evidence.now) &&
        key_status_of(evidence.ledger, issuer, token, evidence.now) == KeyStatus::unpublished) {
      evidence.unpublished = UnpublishedKey{token.kid, issuer.unpublished_polls};
    }
  }
}

Review review_of(const Turn& turn, const IssuerRecord& issuer) {
  const State& state = turn.state;
  IssuerEvidence evidence{.name = issuer.watched.name,
                          .ledger = ledger_of(state.keys, issuer.watched.name),
                          .affected = state.affected,
                          .now = turn.now.wall,
                          .cadence = cadence_at(state, issuer.watched.poll_interval),
                          .max_key_age = Duration::max(),
                          .jwks = issuer.jwks,
                          .token_endpoint = token_endpoint_of(state, issuer),
                          .awaiting_probes = issuer.awaited_until.has_value()};
  for (const std::string& name : issuer.watched.credentials) {
    const CredentialRecord& credential = state.credentials.at(name);
    evidence.managed |= credential.watched.policy->managed;
    evidence.max_key_age = std::min(evidence.max_key_age, credential.watched.policy->max_key_age);
    if (credential.held) add_tokens(evidence, issuer, *credential.held);
  }
  return review_issuer(evidence);
}

Review review_of(const Turn& turn, const CredentialRecord& credential) {
  const State& state = turn.state;
  const CredentialPolicy& policy = *credential.watched.policy;
  const IssuerRecord* issuer = find_in(state.issuers, credential.watched.issuer);
  CredentialEvidence evidence{
      .credential = credential.watched,
      .affected = state.affected,
      .now = turn.now.wall,
      .cadence = cadence_at(state, issuer != nullptr ? issuer->watched.poll_interval : policy.jwks_interval),
      .rejections = credential.rejections};
  for (const auto& [resource, rejections] : credential.rejected_resources) {
    if (rejections.failures > evidence.rejections.failures) evidence.rejections = rejections;
  }
  if (const auto& held = credential.held) {
    evidence.token_expires_at = held->static_expiry;
    evidence.token_is_renewed = held->renewed_elsewhere;
    const bool was_spent = state.incidents.find(subject_of(Cause::mint_budget_spent, policy.name)) != nullptr;
    if (held->renewal_denied || was_spent) evidence.spent_limit = held->spent_limit;
  }
  return review_credential(evidence);
}

/// Opens and updates what the review found, and ends the owner's other incidents.
void apply_review(Turn& turn, Scope scope, const std::string& owner, Review review) {
  OpenIncidents& incidents = turn.state.incidents;
  for (Finding& finding : review.findings) {
    const Subject subject = finding.subject;
    const std::string issuer = finding.issuer;
    const auto found = turn.state.affected.find(subject);
    const AffectedTargets none;
    const AffectedTargets& affected = found == turn.state.affected.end() ? none : found->second;
    review.undecided.insert(subject);
    report(turn, std::move(finding), [&] {
      Timeline timeline = key_background(turn.state, issuer, turn.now.wall);
      if (affected.first && affected.first->last_healthy) timeline.push_back(*affected.first->last_healthy);
      return timeline;
    });
    for (const std::string& target : affected.targets) incidents.add_target(subject, target, turn.now.wall);
  }
  for (const Subject& subject : incidents.subjects_of(scope, owner)) {
    if (review.undecided.contains(subject)) continue;
    incidents.recover(subject, review.endings.contains(subject) ? review.endings[subject] : "Recovered", turn.now.wall);
  }
}

/// A key that signed no current token has been superseded. That takes a summary from every credential.
void retire_unused_keys(Turn& turn, const IssuerRecord& issuer) {
  std::set<std::string> in_use;
  for (const std::string& name : issuer.watched.credentials) {
    const auto& held = turn.state.credentials.at(name).held;
    if (!held) return;
    for (const TokenFacts& token : held->current) in_use.insert(token.key);
  }
  turn.state.keys[issuer.watched.name].ledger.retire_unused(in_use, turn.now.wall);
}

/// Whether an outage that the rules found must not be reported as the issuer's, or not yet.
bool outage_is_in_doubt(Turn& turn, IssuerRecord& issuer) {
  if (connectivity_lost(turn.state)) {
    report_lost_connectivity(turn);
    // Failures must not add up while the monitor itself is cut off.
    if (issuer.jwks) issuer.jwks->discount();
    for (const std::string& name : issuer.watched.credentials) {
      turn.state.credentials.at(name).mints.discount();
      turn.state.credentials.at(name).pings.discount();
    }
    return true;
  }
  // The token endpoint's answer decides between two causes, so it is fetched before either is announced.
  if (!issuer.jwks_failing() || issuer.endpoints_checked) return false;
  ask_for_endpoint_check(turn, issuer);
  return true;
}

void run_review(Turn& turn, IssuerRecord& issuer) {
  const std::string& name = issuer.watched.name;
  issuer.review_at_next_tick = false;
  retire_unused_keys(turn, issuer);
  update_status(turn, issuer);
  Review review = review_of(turn, issuer);
  const auto outage = std::find_if(review.findings.begin(), review.findings.end(),
                                   [](const Finding& finding) { return finding.subject.topic == Topic::availability; });
  if (outage != review.findings.end() && outage_is_in_doubt(turn, issuer)) {
    review.findings.erase(outage);
    review.undecided.insert(availability_of(name));
  }
  apply_review(turn, Scope::issuer, name, std::move(review));
  turn.credentials_to_review.insert(issuer.watched.credentials.begin(), issuer.watched.credentials.end());
}

}  // namespace

void update_status(Turn& turn, IssuerRecord& issuer) {
  KeyHistory& history = turn.state.keys[issuer.watched.name];
  IssuerStatus status{.polled_at = issuer.polled_at,
                      .poll_interval = issuer.watched.poll_interval,
                      .signer_known_at = Time::max(),
                      .min_prepublish = 0s,
                      .jwks_address = issuer.watched.jwks_address,
                      .discovered = issuer.watched.discovered};
  for (const std::string& name : issuer.watched.credentials) {
    const CredentialRecord& credential = turn.state.credentials.at(name);
    const CredentialPolicy& policy = *credential.watched.policy;
    const auto& held = credential.held;
    status.grace_period = std::max(status.grace_period, policy.grace_period);
    status.min_prepublish = std::max(status.min_prepublish, policy.min_prepublish);
    if (!policy.grace_period) status.credentials_without_grace.push_back(name);
    status.signer_known_at = std::min(status.signer_known_at, held ? held->signer_known_at : std::nullopt);
    status.mints_overdue |= !held || turn.now.wall > held->overdue_at;
  }
  for (const KeyRecord& record : history.ledger.records()) {
    if (record.flaps > 0) status.unsteady_keys.insert(record.key.id);
  }
  if (status == history.status && issuer.saved_ledger_version == history.ledger.version()) return;
  history.status = std::move(status);
  issuer.saved_ledger_version = history.ledger.version();
  turn.ask(SaveIssuer{issuer.watched.name});
}

KeyStatus key_status_of(const Ledger& ledger, const IssuerRecord& issuer, const TokenFacts& token, Time now) {
  const bool known = issuer.jwks && token.verifiable && (issuer.polled_at || !token.key.empty());
  return known ? ledger.status_of(token.key, now) : KeyStatus::unknown;
}

void request_review(Turn& turn, Scope scope, const std::string& owner) {
  if (scope == Scope::issuer) {
    turn.issuers_to_review.insert(owner);
  } else if (const CredentialRecord* credential = find_in(turn.state.credentials, owner)) {
    turn.credentials_to_review.insert(owner);
    turn.issuers_to_review.insert(credential->watched.issuer);
  }
}

void run_reviews(Turn& turn) {
  for (const std::string& name : turn.issuers_to_review) {
    if (IssuerRecord* issuer = find_in(turn.state.issuers, name)) run_review(turn, *issuer);
  }
  for (const std::string& name : turn.credentials_to_review) {
    const CredentialRecord* credential = find_in(turn.state.credentials, name);
    // Without a summary, what was open before a restart would seem to have ended.
    if (credential != nullptr && credential->held)
      apply_review(turn, Scope::credential, name, review_of(turn, *credential));
  }
}

bool is_found(const Turn& turn, const Subject& subject) {
  const Review review = subject.scope == Scope::issuer ? review_of(turn, turn.state.issuers.at(subject.owner))
                                                       : review_of(turn, turn.state.credentials.at(subject.owner));
  return std::any_of(review.findings.begin(), review.findings.end(),
                     [&](const Finding& finding) { return finding.subject == subject; });
}

void report(Turn& turn, Finding finding, const std::function<Timeline()>& background) {
  const auto override_from = [&](const SeverityOverrides& overrides) {
    if (overrides.contains(finding.cause)) finding.severity = overrides.at(finding.cause);
  };
  override_from(turn.state.severity);
  if (finding.subject.scope == Scope::target)
    override_from(turn.state.targets.at(finding.subject.owner).policy->severity);
  turn.state.incidents.report(std::move(finding), turn.now.wall, background);
}

Streak token_endpoint_of(const State& state, const IssuerRecord& issuer) {
  Streak worst;
  for (const std::string& name : issuer.watched.credentials) {
    const CredentialRecord& credential = state.credentials.at(name);
    worst = worse(worst, worse(credential.mints, credential.pings));
  }
  return worst;
}

Timeline key_background(const State& state, const std::string& issuer, Time now) {
  const IssuerRecord* record = find_in(state.issuers, issuer);
  Timeline timeline = record == nullptr ? Timeline() : record->key_events;
  std::erase_if(timeline, [&](const TimelineEntry& entry) { return now - entry.at > 7 * one_day; });
  return timeline;
}

}  // namespace mcpcanary::correlation
