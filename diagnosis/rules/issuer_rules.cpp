#include "base/text.hpp"
#include "diagnosis/rules/shared_rules.hpp"

namespace mcpcanary {
namespace {

class IssuerReview {
 public:
  explicit IssuerReview(const IssuerEvidence& evidence) : evidence_(evidence), ledger_(evidence.ledger) {}

  Review run() {
    availability();
    for (const KeyRecord& record : ledger_.records()) {
      compromise(record);
      removal(record);
      age(record);
    }
    unpublished_key();
    shared_secret();
    return std::move(review_);
  }

 private:
  Subject subject(Cause cause, const KeyRecord* record = nullptr) const {
    return subject_of(cause, evidence_.name, record == nullptr ? "" : record->key.id);
  }

  std::string time(Time when) const { return clock_time(when, evidence_.now); }

  bool jwks_steady() const { return !evidence_.jwks || (evidence_.tried_both && !evidence_.jwks->tries.failing()); }

  const TargetFailure* first_failure(const Subject& about) const {
    for (const Subject& check : evidence_.faults.blaming(about)) {
      const auto& failure = evidence_.faults.find(check)->failure;
      if (failure && evidence_.faults.tries(check).hurts()) return failure.get();
    }
    return nullptr;
  }

  /// Reports a fault, which is critical once a target has failed because of it.
  Finding& report(Cause cause, const KeyRecord* record, Fields values) {
    if (record != nullptr) values.emplace_back("key", record->key.label());
    Finding finding = finding_of(cause, evidence_.name, values, evidence_.managed);
    finding.subject = subject(cause, record);
    finding.issuer = evidence_.name;
    if (record != nullptr) finding.kid = record->key.label();
    if (const TargetFailure* failure = first_failure(finding.subject)) {
      finding.severity = Severity::critical;
      finding.summary = failure->headline + ": " + finding.summary;
      finding.evidence = failure->evidence;
      finding.also_possible = failure->also_possible;
    } else {
      finding.summary[0] = static_cast<char>(std::toupper(finding.summary[0]));
    }
    return review_.findings.emplace_back(std::move(finding));
  }

  /// Keeps an incident open while there is doubt, or while a target that joined it still fails.
  void keep_open(const Subject& about, bool doubt) {
    if (doubt || !sufferers_of(evidence_.faults, about).targets.empty()) review_.undecided.insert(about);
  }

  /// Where only some requests fail, the endpoints take turns at seeming sound.
  Cause steady_cause(const Subject& about, Cause found) const {
    const Fault* known = evidence_.faults.find(about);
    const bool stays =
        known != nullptr && evidence_.faults.tries(about).hurts() && known->finding.severity >= info_of(found).severity;
    return stays ? known->finding.cause : found;
  }

  void availability() {
    const Subject about = subject(Cause::issuer_unavailable);
    const Endpoint jwks = evidence_.jwks.value_or(Endpoint());
    const Endpoint& tokens = evidence_.token_endpoint;
    const Endpoint& broken = worse(jwks, tokens);
    // A lone failure of the other endpoint is noise, and so is a share that is too small to stand by itself.
    const auto counts = [&](const Endpoint& one) {
      const Persistence& tries = one.tries;
      if (broken.tries.extent() == Extent::total) return one.unsound() && tries.hurts();
      return broken.tries.stands() ? tries.extent() >= broken.tries.extent() : tries.suspected();
    };
    // The token endpoint decides between two causes. And when one half of an outage recovers, the other gets its turn.
    const auto undecided = [&](const Endpoint& one) {
      return one.tries.hurts() ? !one.unsound()
                               : broken.tries.extent() == Extent::total && one.tries.failing() && !counts(one);
    };
    const bool suffered = first_failure(about) != nullptr && broken.tries.failing();
    if ((!counts(broken) && !suffered) || broken.detail.empty() || !evidence_.tried_both || undecided(jwks) ||
        undecided(tokens))
      return keep_open(about,
                       broken.tries.hurts() || (broken.tries.stands() && !evidence_.faults.tries(about).hurts()));
    const bool of_jwks = counts(jwks) || &broken == &jwks;
    Cause cause = of_jwks ? Cause::jwks_unavailable : Cause::token_endpoint_unavailable;
    if (counts(jwks) && counts(tokens)) cause = Cause::issuer_unavailable;
    if (broken.tries.extent() != Extent::total) cause = steady_cause(about, cause);
    Finding& finding = report(cause, nullptr, {{"detail", (of_jwks ? jwks : tokens).detail}});
    finding.check_interval = evidence_.cadence.interval;
    if (broken.tries.mixed()) finding.summary += share_in_words(broken.tries.standing().share);
    if (first_failure(about) == nullptr) review_.tries[about] = broken.tries;
    if (of_jwks) finding.evidence.push_back(failure_of("JWKS", jwks));
    if (counts(tokens) || &broken == &tokens) finding.evidence.push_back(failure_of("token endpoint", tokens));
  }

  std::string failure_of(std::string_view name, const Endpoint& endpoint) const {
    return fmt::format("The {} has failed since {}: {}", name, time(endpoint.tries.standing().since), endpoint.detail);
  }

  void compromise(const KeyRecord& record) {
    if (!record.compromised_at) return;
    const Subject about = subject(Cause::compromised_key_trusted, &record);
    const Sufferers trusting = sufferers_of(evidence_.faults, about);
    const bool testable = evidence_.witnessed.contains(record.key.id);
    const bool vouched = !testable && flush_counts(record, evidence_.flushed, trusting.seen_at);
    const bool trusted = !trusting.targets.empty() && !vouched;
    if (record.removed_at && !trusted) return end_compromise(about, record, testable, vouched);
    if (evidence_.awaiting_probes) return keep_open(about, true);

    std::vector<std::string> faults;
    if (!record.removed_at) faults.emplace_back("it is still published");
    if (trusted) {
      const std::string names = join_some(trusting.targets);
      faults.push_back(
          testable ? "its tokens are still accepted by " + names
                   : names + " accepted its last token until that expired, and the monitor can no longer test it");
    }
    Finding& finding = report(Cause::compromised_key_trusted, &record, {{"detail", join(faults, ", and ")}});
    if (record.removed_at) finding.remedy = "Flush the JWKS cache of those servers, or restart them.";
    if (trusted && !testable)
      finding.remedy += fmt::format(" Then run `mcpcanary keys compromised {} --flushed`.", record.key.label());
    finding.evidence.push_back("The key was marked compromised at " + time(*record.compromised_at));
    finding.wording_key = finding.summary;
  }

  void end_compromise(const Subject& about, const KeyRecord& record, bool testable, bool vouched) {
    if (vouched) {
      review_.endings[about] = "The operator has flushed every cache";
    } else if (!testable) {
      const Time caches_expire = std::max(*record.removed_at, evidence_.stepped_forward_at) + evidence_.cache_time;
      review_.endings[about] =
          "The key is gone from the JWKS and caches should have expired, but no token of it is left to test with";
      review_.remedies[about] = fmt::format(
          "The key is gone from the JWKS, but no token of it is left to test with. Flush every "
          "server's JWKS cache, then run `mcpcanary keys compromised {} --flushed`.",
          record.key.label());
      keep_open(about, evidence_.now < caches_expire);
    }
  }

  void removal(const KeyRecord& record) {
    const Subject about = subject(Cause::rotation_without_grace, &record);
    const bool in_use = record.removed_at
                            ? ledger_.strands_tokens(record, evidence_.now)
                            : record.signing() || (record.last_signing && evidence_.now < ledger_.valid_until(record));
    if (record.compromised_at || !in_use) {
      review_.endings[about] =
          record.compromised_at ? "The key was marked compromised" : "The key's grace period ran out";
      // Without a fresh token, nothing shows that it has stopped signing.
      if (!record.compromised_at && record.signing() && evidence_.mints_overdue) keep_open(about, true);
      return;
    }
    const bool refused = first_failure(about) != nullptr;
    if (record.relapsed || record.flaps >= evidence_.cadence.failure_threshold || (record.flaps > 0 && refused)) {
      return inconsistency(record);
    }
    if (!record.removed_at) return await_servers(about, record);
    // A short wait for the probes gives one critical alert, in place of a warning and then an escalation.
    if (evidence_.awaiting_probes && !refused) return keep_open(about, true);
    early_removal(record, refused);
  }

  void await_servers(const Subject& about, const KeyRecord& record) {
    review_.endings[about] = "The key is back in the JWKS";
    keep_open(about, record.flaps > 0 || record.polls_present < polls_to_trust_return || evidence_.awaiting_probes);
    if (record.flaps > 0) return;
    review_.remedies[about] = fmt::format(
        "Key {} is back in the JWKS. Leave it there, and flush the JWKS cache of any server "
        "that goes on refusing it.",
        record.key.label());
  }

  void inconsistency(const KeyRecord& record) {
    Finding& finding = report(Cause::jwks_inconsistent, &record, {});
    finding.evidence.push_back(record.relapsed ? "The key left the JWKS again soon after it had come back"
                                               : "Fetches in quick succession disagreed about the key in " +
                                                     count_of(record.flaps, "poll"));
    finding.check_interval = evidence_.cadence.interval;
  }

  /// Whether the key has been given a kid of its own, as the remedy for a reused one asks.
  bool has_moved(const KeyRecord& record) const {
    return std::any_of(ledger_.records().begin(), ledger_.records().end(), [&](const KeyRecord& other) {
      return !other.removed_at && other.key.thumbprint == record.key.thumbprint;
    });
  }

  void early_removal(const KeyRecord& record, bool refused) {
    const Time until = ledger_.valid_until(record);
    const bool witnessed = evidence_.witnessed.contains(record.key.id);
    const bool reused = ledger_.kid_reused(record);
    Finding& finding =
        report(reused ? Cause::key_id_reused : Cause::rotation_without_grace, &record,
               {{"left", record.removal_presumed ? "has likely left the JWKS, behind a cache, by" : "left the JWKS at"},
                {"removed_at", time(*record.removed_at)},
                {"valid_until", time(until)}});
    if (reused && has_moved(record)) {
      finding.remedy =
          "Publish nothing more: the kid has its old key back, and cannot name both. Make clients that signed "
          "in while it was reused get new tokens.";
    }
    if (!witnessed) finding.severity = Severity::critical;
    finding.deadline = until;
    finding.wording_key =
        fmt::format("{} {} {}", record.key.id, record.removal_presumed, record.signing() ? "" : rfc3339(until));
    if (!refused) {
      finding.evidence.emplace_back(
          witnessed ? "No target has refused the key's witness yet; they will as their key caches expire"
                    : "No token of the key is held, so refusals are likely but cannot be shown");
    }
    finding.evidence.push_back(fmt::format("Key {} was last seen signing at {}", record.key.label(),
                                           time(record.last_signing.value_or(until))));
    if (!record.removal_presumed)
      finding.evidence.emplace_back("Three fetches of the JWKS, on new connections, agreed that it is gone");
  }

  void age(const KeyRecord& record) {
    if (record.removed_at || !record.signing() || evidence_.now - record.first_published < evidence_.max_key_age)
      return;
    Finding& finding = report(Cause::key_too_old, &record, {{"age", in_words(evidence_.max_key_age)}});
    finding.evidence.push_back("The key was first seen at " + date_and_time(record.first_published));
  }

  void unpublished_key() {
    const Subject about = subject(Cause::key_not_published);
    const auto& key = evidence_.unpublished;
    const bool established =
        key && !key->may_be_reported && key->polls >= evidence_.cadence.failure_threshold && ledger_.last_signing();
    if (!key) {
      review_.remedies[about] =
          "Fresh tokens now have a published key. Flush the JWKS cache of any server that goes on refusing them.";
    }
    if (!key || (!established && first_failure(about) == nullptr)) return keep_open(about, key || !jwks_steady());
    const std::string kid = printable(key->kid, 100);
    Finding& finding =
        report(Cause::key_not_published, nullptr, {{"signer", kid.empty() ? "a key without a kid" : "key " + kid}});
    finding.kid = kid;
    finding.wording_key = kid;
    finding.evidence.emplace_back("No key in a JWKS fetched after the token verifies its signature");
  }

  void shared_secret() {
    const Subject about = shared_secret_of(evidence_.name);
    if (const Fault* known = evidence_.faults.find(about); known != nullptr && known->finding.deadline) {
      // The monitor's new token works, and that says nothing about those that users still hold.
      review_.endings[about] = "The tokens from before have all expired";
      if (evidence_.now >= *known->finding.deadline) return;
      review_.findings.push_back(known->finding);
      // Tokens for several servers are seldom revoked at once.
      if (evidence_.faults.blaming(about).size() > 1) review_.findings.back().severity = Severity::critical;
      return;
    }
    const TargetFailure* failure = first_failure(about);
    if (failure == nullptr) return;
    review_.findings.push_back(
        {.subject = about,
         .cause = Cause::token_revoked,
         .severity = failure->blames_signature ? Severity::critical : Severity::warning,
         .also_possible = failure->also_possible,
         .summary = fmt::format(
             "{}: a token of {} stopped working while a fresh one works. It is signed with a shared secret, so if "
             "that was rotated, every token from before is dead until {}.",
             failure->headline, evidence_.name, time(failure->others_expire_at)),
         .evidence = failure->evidence,
         .remedy =
             "If the secret was changed, let servers accept the old one too, or make clients sign in again. Otherwise "
             "find out who revoked the token.",
         .issuer = evidence_.name,
         .deadline = failure->others_expire_at});
  }

  const IssuerEvidence& evidence_;
  const Ledger& ledger_;
  Review review_;
};

}  // namespace

const Endpoint& worse(const Endpoint& one, const Endpoint& other) {
  const auto weight = [](const Persistence& tries) {
    return std::tuple(tries.hurts(), tries.troubled(), tries.extent(), tries.failing());
  };
  return weight(other.tries) > weight(one.tries) ? other : one;
}

Sufferers sufferers_of(const Faults& faults, const Subject& subject) {
  Sufferers sufferers;
  for (const Subject& check : faults.blaming(subject)) {
    if (check.topic == Topic::traffic || !faults.tries(check).hurts()) continue;
    const Fault& fault = *faults.find(check);
    sufferers.targets.insert(sufferers.targets.end(), check.owner);
    sufferers.seen_at = std::max(sufferers.seen_at, fault.seen_at);
    if (!sufferers.first) sufferers.first = fault.failure;
  }
  return sufferers;
}

bool flush_counts(const KeyRecord& record, const std::map<std::string, Time>& flushed, Time accepted_at) {
  const auto flush = flushed.find(record.key.thumbprint);
  return flush != flushed.end() &&
         flush->second >= std::max({record.compromised_at, record.accepted_after_flush, std::optional(accepted_at)});
}

bool is_same_rotation(const Finding& one, const Finding& other, bool other_is_back) {
  const auto of_keys = [](const Finding& finding) {
    return finding.subject.topic == Topic::key || finding.subject.topic == Topic::unpublished;
  };
  const auto removed = [](const Finding& finding) { return has_trait(finding.cause, strands_tokens); };
  return of_keys(one) && of_keys(other) && (one.kid == other.kid || !removed(one) || !removed(other) || other_is_back);
}

bool matters_more(const Finding& one, const Finding& other) {
  const auto weight = [](const Finding& finding) {
    return std::tuple(finding.severity, has_trait(finding.cause, strands_tokens), finding.subject.topic == Topic::key);
  };
  return weight(one) > weight(other);
}

Review review_issuer(const IssuerEvidence& evidence) { return IssuerReview(evidence).run(); }

}  // namespace mcpcanary
