#include "base/text.hpp"
#include "diagnosis/checks/turn.hpp"

namespace mcpcanary::correlation {
namespace {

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
    const Fault* own = turn.state.faults.find(target_subject(name));
    return own != nullptr && has(own->finding.also_possible, Cause::rotation_without_grace) &&
           turn.now.wall - turn.state.faults.tries(target_subject(name)).standing().since < 2 * issuer.cadence.interval;
  });
}

Review review_of(const Turn& turn, const IssuerRecord& issuer) {
  const State& state = turn.state;
  IssuerEvidence evidence{
      .name = issuer.watched.name,
      .ledger = ledger_of(state.keys, issuer.watched.name),
      .faults = state.faults,
      .now = turn.now.wall,
      .cadence = issuer.cadence,
      .max_key_age = Duration::max(),
      .jwks = issuer.jwks,
      .token_endpoint = token_endpoint_of(state, issuer),
      .tried_both = !issuer.jwks || (issuer.jwks_failing() ? issuer.endpoints_checked || issuer.throttled
                                                           : issuer.polled_at.has_value()),
      .awaiting_probes = issuer.awaited_until.has_value(),
      .flushed = state.flushed};
  const IssuerStatus& status = state.keys.at(issuer.watched.name).status;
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
  CredentialEvidence evidence{.credential = credential.watched,
                              .faults = state.faults,
                              .now = turn.now.wall,
                              .cadence = issuer != nullptr ? issuer->cadence : state.defaults,
                              .rejections = credential.rejections};
  for (const auto& rejected : credential.rejected_resources)
    evidence.rejections = worse(evidence.rejections, rejected.second);
  if (const auto& held = credential.held) {
    evidence.token_expires_at = held->static_expiry;
    evidence.token_is_renewed = held->renewed_elsewhere;
    const bool was_spent = state.faults.find(subject_of(Cause::mint_budget_spent, policy.name)) != nullptr;
    if (held->renewal_denied || was_spent) evidence.spent_limit = held->spent_limit;
  }
  evidence.revokes_own_tokens = revokes_own_tokens(credential);
  return review_credential(evidence);
}

/// Ends a fault that the review did not find, unless it is undecided.
void settle(Turn& turn, const Subject& check, const Review& review) {
  Faults& faults = turn.state.faults;
  if (faults.find(check) != nullptr && review.undecided.contains(check)) {
    if (review.remedies.contains(check)) faults.replace_remedy(check, review.remedies.at(check));
    return;
  }
  const bool stood = faults.find(check) != nullptr;
  faults.disprove(check, review.endings.contains(check) ? review.endings.at(check) : "Recovered");
  for (const Subject& blaming : std::set(faults.blaming(check))) {
    if (stood && faults.find(blaming)->secondary) faults.disprove(blaming, "Recovered");
  }
}

void add_dependencies(const IssuerRecord& issuer, Fault& outage) {
  if (issuer.unreachable && (issuer.jwks->tries.suspected() || issuer.jwks->tries.hurts()))
    outage.depends_on = dependencies_of({}, issuer.peer, true);
  outage.likeness = likeness_of_no_reply();
}

/// What is left once an outage is over starts afresh.
void adopt_tries(Faults& faults, const Subject& check, Fault fault, const Persistence& tries) {
  const Extent before = faults.tries(check).extent();
  if (tries.extent() < std::min(before, Extent::partial)) faults.disprove(check, "Recovered");
  if (const Fault* known = faults.find(check);
      known != nullptr && before == Extent::total && known->hurts > fault.hurts)
    faults.disprove(check, "The token endpoint works again, and only the JWKS still fails");
  faults.adopt(check, std::move(fault), tries);
}

void apply_review(Turn& turn, Scope scope, const std::string& owner, Review review) {
  Faults& faults = turn.state.faults;
  std::ranges::stable_sort(review.findings, matters_more);
  const std::size_t found = review.findings.size();
  for (const Subject& check : faults.checks_of(scope, owner)) {
    if (std::ranges::find(review.findings, check, &Finding::subject) != review.findings.end()) continue;
    settle(turn, check, review);
    if (const Fault* undecided = faults.find(check)) review.findings.push_back(undecided->finding);
  }
  for (std::size_t nth = 0; nth < review.findings.size(); ++nth) {
    const Finding& finding = review.findings[nth];
    const Subject& check = finding.subject;
    Fault fault = nth < found ? Fault{finding, info_of(finding.cause).hurts} : *faults.find(check);
    // The faults of one rotation share the incident of the one that matters most.
    fault.follows_from.clear();
    for (std::size_t graver = 0; graver < nth && fault.follows_from.empty(); ++graver) {
      if (is_same_rotation(review.findings[graver], finding, nth >= found))
        fault.follows_from = {review.findings[graver].subject};
    }
    if (nth >= found) {
      faults.adopt(check, std::move(fault), faults.tries(check));
      continue;
    }
    if (check.topic == Topic::availability) add_dependencies(turn.state.issuers.at(owner), fault);
    review.tries.contains(check) ? adopt_tries(faults, check, std::move(fault), review.tries.at(check))
                                 : faults.prove(check, std::move(fault), turn.now.wall);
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
    const Sufferers trusting =
        sufferers_of(state.faults, {Scope::issuer, issuer.watched.name, Topic::compromised, record.key.id});
    if (!flush_counts(record, state.flushed, trusting.seen_at))
      ledger.note_acceptance_after_flush(record.key.id, trusting.seen_at);
  }
}

void run_review(Turn& turn, IssuerRecord& issuer) {
  const std::string& name = issuer.watched.name;
  issuer.review_at_next_tick = false;
  retire_unused_keys(turn, issuer);
  store_disproved_flushes(turn, issuer);
  update_status(turn, issuer);
  ask_for_samples(turn, issuer);
  watch_traffic_after_removal(turn, issuer);
  const Subject outage = availability_of(name);
  const auto harm = [&] {
    const Fault* fault = turn.state.faults.find(outage);
    return std::pair(turn.state.faults.tries(outage).hurts(), fault == nullptr ? Hurts::nobody : fault->hurts);
  };
  const auto harm_before = harm();
  apply_review(turn, Scope::issuer, name, review_of(turn, issuer));
  if (issuer.jwks_failing() && !issuer.endpoints_checked && !issuer.throttled) ask_for_endpoint_check(turn, issuer);
  if (issuer.jwks_failing()) ask_neighbours(turn, outage);
  if (harm() != harm_before) {
    for (const std::string& target : issuer.targets) update_health(turn, turn.state.targets.at(target));
  }
  if (turn.state.faults.find({Scope::issuer, name, Topic::unpublished}) != nullptr) {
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

const Endpoint& token_endpoint_of(const State& state, const IssuerRecord& issuer) {
  static const Endpoint sound;
  const Endpoint* worst = &sound;
  for (const std::string& name : issuer.watched.credentials) {
    const CredentialRecord& credential = state.credentials.at(name);
    worst = &worse(*worst, worse(credential.pings, credential.mints));
  }
  return *worst;
}

Timeline key_background(const State& state, const std::string& issuer, Time now) {
  const IssuerRecord* record = find_in(state.issuers, issuer);
  Timeline timeline = record == nullptr ? Timeline() : record->key_events;
  std::erase_if(timeline, [&](const TimelineEntry& entry) { return now - entry.at > 7 * one_day; });
  return timeline;
}

}  // namespace mcpcanary::correlation
