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
    const bool trusted = trusting != evidence_.affected.end();
    if (record.removed_at && !trusted) return;
    if (evidence_.awaiting_probes) return keep_open(about, true);

    std::vector<std::string> faults;
    if (!record.removed_at) faults.emplace_back("it is still published");
    if (trusted) faults.push_back("its tokens are still accepted by " + join_some(trusting->second.targets));
    Finding& finding = report(Cause::compromised_key_trusted, &record, {{"detail", join(faults, ", and ")}});
    if (record.removed_at) finding.remedy = "Flush the JWKS cache of those servers, or restart them.";
    finding.evidence.push_back("The key was marked compromised at " + time(*record.compromised_at));
    finding.wording_key = finding.summary;
  }

  void removal(const KeyRecord& record) {
    const Subject about = subject(Cause::rotation_without_grace, &record);
    if (record.compromised_at || !(ledger_.needed_until(record) > evidence_.now)) {
      review_.endings[about] =
          record.compromised_at ? "The key was marked compromised" : "The key's grace period ran out";
      return;
    }
    const bool refused = first_failure(about) != nullptr;
    if (record.flaps >= evidence_.cadence.failure_threshold || (record.flaps > 0 && refused)) {
      return inconsistency(record);
    }
    if (!ledger_.strands_tokens(record, evidence_.now)) {
      review_.endings[about] = "The key is back in the JWKS";
      const bool steady = record.flaps == 0 && record.polls_present >= evidence_.cadence.success_threshold;
      return keep_open(about, !steady || evidence_.awaiting_probes);
    }
    // A short wait for the probes gives one critical alert, in place of a warning and then an escalation.
    if (evidence_.awaiting_probes && !refused) return keep_open(about, true);
    early_removal(record, refused);
  }

  void inconsistency(const KeyRecord& record) {
    Finding& finding = report(Cause::jwks_inconsistent, &record, {});
    finding.evidence.push_back("Fetches in quick succession disagreed about the key in " +
                               count_of(record.flaps, "poll"));
    finding.check_interval = evidence_.cadence.interval;
  }

  void early_removal(const KeyRecord& record, bool refused) {
    const Time until = *ledger_.needed_until(record);
    const bool witnessed = evidence_.witnessed.contains(record.key.id);
    Finding& finding =
        report(ledger_.kid_reused(record) ? Cause::key_id_reused : Cause::rotation_without_grace, &record,
               {{"removed_at", time(*record.removed_at)},
                {"valid_until", time(until)},
                {"keep_until", time(ledger_.safe_to_remove_at(record).value_or(until))}});
    if (!witnessed) finding.severity = Severity::critical;
    finding.deadline = until;
    if (!refused) {
      finding.evidence.emplace_back(
          witnessed ? "No target has refused the key's witness yet; they will as their key caches expire"
                    : "No token of the key is held, so refusals are likely but cannot be shown");
    }
    finding.evidence.push_back(fmt::format("Key {} (thumbprint {}) was last seen signing at {}", record.key.label(),
                                           record.key.thumbprint, time(*record.last_signing)));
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
    const bool established = key && key->polls >= evidence_.cadence.failure_threshold && ledger_.any_token_verified();
    if (!key || (!established && first_failure(about) == nullptr)) return keep_open(about, key || !jwks_steady());
    const std::string kid = printable(key->kid, 100);
    Finding& finding =
        report(Cause::key_not_published, nullptr, {{"signer", kid.empty() ? "a key without a kid" : "key " + kid}});
    finding.kid = kid;
    finding.evidence.emplace_back("No key in a JWKS fetched after the token verifies its signature");
  }

  const IssuerEvidence& evidence_;
  const Ledger& ledger_;
  Review review_;
};

}  // namespace

Review review_issuer(const IssuerEvidence& evidence) { return IssuerReview(evidence).run(); }

}  // namespace mcpcanary
