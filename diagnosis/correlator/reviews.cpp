#include "base/text.hpp"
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
    // A token from before its key's removal does not show that the key still signs.
    const KeyRecord* record = evidence.ledger.find(token.key);
    if (record != nullptr && record->removed_at >= token.obtained_at) continue;
    if (!evidence.unpublished && !token.expired(evidence.now) &&
        key_status_of(evidence.ledger, issuer, token, evidence.now) == KeyStatus::unpublished) {
      evidence.unpublished = UnpublishedKey{token.kid, issuer.unpublished_polls};
    }
  }
}

bool target_suspects_keys(const Turn& turn, const IssuerRecord& issuer) {
  return std::any_of(issuer.targets.begin(), issuer.targets.end(), [&](const std::string& name) {
    const Incident* own = turn.state.incidents.find(target_subject(name));
    return own != nullptr && has(own->finding.also_possible, Cause::rotation_without_grace) &&
           turn.now.wall - own->opened_at < turn.state.defaults.interval;
  });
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
                          .awaiting_probes = issuer.awaited_until.has_value(),
                          .flushed = state.flushed};
  const IssuerStatus& status = state.keys.at(issuer.watched.name).status;
  if (const Incident* open = state.incidents.find(shared_secret_of(issuer.watched.name)))
    evidence.old_secret_until = open->finding.deadline;
  evidence.mints_overdue = status.mints_overdue;
  evidence.cache_time = status.min_prepublish + status.cache_life;
  evidence.stepped_forward_at = state.stepped_forward_at;
  for (const std::string& name : issuer.watched.credentials) {
    const CredentialRecord& credential = state.credentials.at(name);
    evidence.managed |= credential.watched.policy->managed;
    evidence.max_key_age = std::min(evidence.max_key_age, credential.watched.policy->max_key_age);
    if (credential.held) add_tokens(evidence, issuer, *credential.held);
  }
  if (evidence.unpublished) evidence.unpublished->may_be_reported = target_suspects_keys(turn, issuer);
  Review review = review_issuer(evidence);
  review_discovery(state, issuer, evidence, review);
  return review;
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
  evidence.revokes_own_tokens = revokes_own_tokens(credential);
  return review_credential(evidence);
}

/// The subject of the incident that a finding belongs to, which for one of a rotation's keys may be that of another.
Subject file_finding(OpenIncidents& incidents, const Finding& finding) {
  const Subject& own = finding.subject;
  if (const Incident* incident = incidents.covering(own)) return incident->finding.subject;
  for (const Subject& subject : incidents.subjects_of(own.scope, own.owner)) {
    if (!is_same_rotation(incidents.find(subject)->finding, finding)) continue;
    incidents.relate(subject, own);
    return subject;
  }
  return own;
}

/// Ends an incident that the review did not find, unless it or a related subject is undecided.
void settle(Turn& turn, const Subject& subject, const Review& review) {
  OpenIncidents& incidents = turn.state.incidents;
  const std::set<Subject>& related = incidents.find(subject)->related;
  const auto undecided = [&](const Subject& one) { return review.undecided.contains(one); };
  const auto other = std::find_if(related.begin(), related.end(), undecided);
  if (!undecided(subject) && other == related.end()) {
    return incidents.recover(subject, review.endings.contains(subject) ? review.endings.at(subject) : "Recovered",
                             turn.now.wall);
  }
  const auto remedy = review.remedies.find(undecided(subject) ? subject : *other);
  if (remedy != review.remedies.end()) incidents.replace_remedy(subject, remedy->second, turn.now.wall);
}

/// Opens and updates what the review found, and ends the owner's other incidents.
void apply_review(Turn& turn, Scope scope, const std::string& owner, Review review) {
  OpenIncidents& incidents = turn.state.incidents;
  std::stable_sort(review.findings.begin(), review.findings.end(), matters_more);
  std::set<Subject> reported;
  for (Finding& finding : review.findings) {
    const std::string issuer = finding.issuer;
    const auto found = turn.state.affected.find(finding.subject);
    const AffectedTargets none;
    const AffectedTargets& affected = found == turn.state.affected.end() ? none : found->second;
    const Subject subject = finding.subject = file_finding(incidents, finding);
    if (reported.insert(subject).second) {
      report(turn, std::move(finding), [&] {
        Timeline timeline = key_background(turn.state, issuer, turn.now.wall);
        if (affected.first && affected.first->last_healthy) timeline.push_back(*affected.first->last_healthy);
        return timeline;
      });
    }
    for (const std::string& target : affected.targets) incidents.add_target(subject, target, turn.now.wall);
  }
  for (const Subject& subject : incidents.subjects_of(scope, owner)) {
    // A group ends when its members have left it.
    if (!reported.contains(subject) && subject.topic != Topic::group) settle(turn, subject, review);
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

/// Only the acceptance that disproves a flush is stored, and not one for each probe.
void store_disproved_flushes(Turn& turn, const IssuerRecord& issuer) {
  const State& state = turn.state;
  Ledger& ledger = turn.state.keys[issuer.watched.name].ledger;
  for (const KeyRecord& record : ledger.records()) {
    if (!record.compromised_at || !flush_counts(record, state.flushed, Time())) continue;
    const auto trusting =
        state.affected.find(subject_of(Cause::compromised_key_trusted, issuer.watched.name, record.key.id));
    if (trusting != state.affected.end() && !flush_counts(record, state.flushed, trusting->second.accepted_at))
      ledger.note_acceptance_after_flush(record.key.id, trusting->second.accepted_at);
  }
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
  if (!issuer.jwks_failing() || issuer.endpoints_checked || issuer.throttled) return false;
  ask_for_endpoint_check(turn, issuer);
  return true;
}

void run_review(Turn& turn, IssuerRecord& issuer) {
  const std::string& name = issuer.watched.name;
  issuer.review_at_next_tick = false;
  retire_unused_keys(turn, issuer);
  store_disproved_flushes(turn, issuer);
  update_status(turn, issuer);
  ask_for_samples(turn, issuer);
  watch_traffic_after_removal(turn, issuer);
  Review review = review_of(turn, issuer);
  hold_for_spikes(turn, issuer, review);
  const auto outage = std::find_if(review.findings.begin(), review.findings.end(),
                                   [](const Finding& finding) { return finding.subject.topic == Topic::availability; });
  if (outage != review.findings.end() && outage_is_in_doubt(turn, issuer)) {
    review.findings.erase(outage);
    review.undecided.insert(availability_of(name));
  }
  apply_review(turn, Scope::issuer, name, std::move(review));
  if (turn.state.incidents.covering(subject_of(Cause::key_not_published, name)) != nullptr) {
    for (const std::string& credential : issuer.watched.credentials) {
      turn.ask(MintForRepair{credential, "", repair_mint_age(turn.state.defaults.interval)});
    }
  }
  turn.credentials_to_review.insert(issuer.watched.credentials.begin(), issuer.watched.credentials.end());
}

}  // namespace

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
  const bool awaits_steady_key = subject.topic == Topic::key && review.undecided.contains(subject);
  return awaits_steady_key || std::any_of(review.findings.begin(), review.findings.end(),
                                          [&](const Finding& finding) { return finding.subject == subject; });
}

Severity configured_severity(const State& state, const Finding& finding) {
  if (finding.subject.scope == Scope::target) {
    const SeverityOverrides& own = state.targets.at(finding.subject.owner).policy->severity;
    if (own.contains(finding.cause)) return own.at(finding.cause);
  }
  return state.severity.contains(finding.cause) ? state.severity.at(finding.cause) : finding.severity;
}

void report(Turn& turn, Finding finding, const std::function<Timeline()>& background) {
  finding.severity = configured_severity(turn.state, finding);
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
