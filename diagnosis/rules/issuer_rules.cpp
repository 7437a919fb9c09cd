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

  bool jwks_steady() const {
    return !evidence_.jwks || evidence_.jwks->successes >= evidence_.cadence.success_threshold;
  }

  const TargetFailure* first_failure(const Subject& about) const {
    const auto found = evidence_.affected.find(about);
    return found != evidence_.affected.end() && found->second.first ? &*found->second.first : nullptr;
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
    if (doubt || evidence_.affected.contains(about)) review_.undecided.insert(about);
  }

  void availability() {
    const Subject about = subject(Cause::issuer_unavailable);
    const Streak jwks = evidence_.jwks.value_or(Streak());
    const Streak& tokens = evidence_.token_endpoint;
    const Streak& broken = jwks.failing() ? jwks : tokens;
    const bool established = std::max(jwks.failures, tokens.failures) >= evidence_.cadence.failure_threshold ||
                             first_failure(about) != nullptr;
    // When one half of an outage recovers, the other gets another try before it is blamed alone.
    const bool half_recovered =
        jwks.failing() != tokens.failing() && std::max(jwks.recovered_at, tokens.recovered_at) > broken.last_failed_at;
    const bool jwks_not_tried = evidence_.jwks && !jwks.failing() && jwks.successes == 0;
    if (!broken.failing() || !established || half_recovered || jwks_not_tried)
      return keep_open(about, broken.failing() || !jwks_steady());

    Cause cause = jwks.failing() ? Cause::jwks_unavailable : Cause::token_endpoint_unavailable;
    if (jwks.failing() && tokens.failing()) cause = Cause::issuer_unavailable;
    Finding& finding = report(cause, nullptr, {{"detail", broken.detail}});
    finding.check_interval = evidence_.cadence.interval;
    for (const auto& [name, streak] : {std::pair("JWKS", &jwks), std::pair("token endpoint", &tokens)}) {
      if (!streak->failing()) continue;
      finding.evidence.push_back(
          fmt::format("The {} has failed since {}: {}", name, time(streak->first_failed_at), streak->detail));
    }
  }

  void compromise(const KeyRecord& record) {
    if (!record.compromised_at) return;
    const Subject about = subject(Cause::compromised_key_trusted, &record);
    const auto trusting = evidence_.affected.find(about);
    const bool testable = evidence_.witnessed.contains(record.key.id);
    const bool vouched =
        !testable && flush_counts(record, evidence_.flushed,
                                  trusting == evidence_.affected.end() ? Time() : trusting->second.accepted_at);
    const bool trusted = trusting != evidence_.affected.end() && !vouched;
    if (record.removed_at && !trusted) return end_compromise(about, record, testable, vouched);
    if (evidence_.awaiting_probes) return keep_open(about, true);

    std::vector<std::string> faults;
    if (!record.removed_at) faults.emplace_back("it is still published");
    if (trusted) {
      const std::string names = join_some(trusting->second.targets);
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
    finding.evidence.push_back(fmt::format("Key {} (thumbprint {}) was last seen signing at {}", record.key.label(),
                                           record.key.thumbprint, time(record.last_signing.value_or(until))));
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
    if (evidence_.old_secret_until) {
      // The monitor's new token works, and that says nothing about those that users still hold.
      review_.endings[about] = "The tokens from before have all expired";
      if (evidence_.now < *evidence_.old_secret_until) review_.undecided.insert(about);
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

bool flush_counts(const KeyRecord& record, const std::map<std::string, Time>& flushed, Time accepted_at) {
  const auto flush = flushed.find(record.key.thumbprint);
  return flush != flushed.end() &&
         flush->second >= std::max({record.compromised_at, record.accepted_after_flush, std::optional(accepted_at)});
}

bool is_same_rotation(const Finding& one, const Finding& other) {
  const auto of_keys = [](const Finding& finding) {
    return finding.subject.topic == Topic::key || finding.subject.topic == Topic::unpublished;
  };
  const auto removed = [](const Finding& finding) {
    return finding.cause == Cause::rotation_without_grace || finding.cause == Cause::key_id_reused;
  };
  return of_keys(one) && of_keys(other) && (one.kid == other.kid || !removed(one) || !removed(other));
}

bool matters_more(const Finding& one, const Finding& other) {
  const auto weight = [](const Finding& finding) {
    const bool removed = finding.subject.topic == Topic::key && finding.cause != Cause::jwks_inconsistent;
    return std::tuple(finding.severity, removed, finding.cause == Cause::jwks_inconsistent);
  };
  return weight(one) > weight(other);
}

Review review_issuer(const IssuerEvidence& evidence) { return IssuerReview(evidence).run(); }

}  // namespace mcpcanary
