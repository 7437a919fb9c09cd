#include "base/text.hpp"
#include "probes/diagnosis/shared_rules.hpp"

namespace mcpcanary {
namespace {

constexpr std::string_view key_topic = "key/";

class IssuerReview {
 public:
  explicit IssuerReview(const IssuerEvidence& evidence) : at_(evidence) {}

  Review run() {
    availability();
    for (const KeyRecord& record : at_.ledger.records()) {
      compromise(record);
      removal(record);
      age(record);
    }
    unpublished_key();
    return std::move(review_);
  }

 private:
  Subject subject(const std::string& topic) const { return {Scope::issuer, at_.name, topic}; }
  std::string time(Time when) const { return clock_time(when, at_.now); }
  bool jwks_steady() const { return !at_.jwks || at_.jwks->successes >= at_.cadence.success_threshold; }

  const Victim* victim_of(const Subject& about) const {
    const auto found = at_.victims.find(about);
    return found != at_.victims.end() && found->second.first ? &*found->second.first : nullptr;
  }

  /// Reports a fault: critical once a target has failed, and until then of the given severity.
  Finding& report(const Subject& about, Cause cause, Severity unless_failing, const std::string& what,
                  std::string remedy) {
    const Victim* victim = victim_of(about);
    Finding finding{.subject = about,
                    .cause = cause,
                    .severity = unless_failing,
                    .summary = what,
                    .remedy = std::move(remedy),
                    .issuer = at_.name};
    if (victim != nullptr) {
      finding.severity = Severity::critical;
      finding.summary = victim->headline + ": " + what;
      finding.evidence = victim->evidence;
      finding.also_possible = victim->also_possible;
    } else {
      finding.summary[0] = static_cast<char>(std::toupper(what[0]));
    }
    return review_.findings.emplace_back(std::move(finding));
  }

  /// Keeps an incident open while there is doubt, or while a target that joined it still fails.
  void hold(const Subject& about, bool doubt) {
    if (doubt || at_.victims.contains(about)) review_.undecided.insert(about);
  }

  std::string either(const std::string& own_issuer, const std::string& managed) const {
    return at_.managed ? managed : own_issuer;
  }

  void availability() {
    const Subject about = subject("availability");
    const Streak jwks = at_.jwks.value_or(Streak());
    const Streak& tokens = at_.token_endpoint;
    const bool failing = jwks.failing() || tokens.failing();
    const bool established =
        std::max(jwks.failures, tokens.failures) >= at_.cadence.failure_threshold || victim_of(about) != nullptr;
    // When one half of an outage recovers, the other gets another try before it is blamed alone.
    const bool half_recovered =
        jwks.failing() != tokens.failing() &&
        std::max(jwks.recovered_at, tokens.recovered_at) > (jwks.failing() ? jwks : tokens).last_failed_at;
    if (!failing || !established || half_recovered) return hold(about, failing || !jwks_steady());

    const std::string vendor = "Check the provider's status page, and open a ticket with it.";
    Finding* finding = nullptr;
    if (jwks.failing() && tokens.failing()) {
      finding = &report(
          about, Cause::issuer_unavailable, Severity::critical,
          fmt::format("the issuer {} is unavailable: neither its JWKS nor its token endpoint works: {}.", at_.name,
                      jwks.detail),
          either("Restore the issuer. Nobody can sign in, and servers fail as their key caches expire.", vendor));
    } else if (jwks.failing()) {
      finding = &report(about, Cause::jwks_unavailable, Severity::warning,
                        fmt::format("the JWKS of {} cannot be read: {}.", at_.name, jwks.detail),
                        either("Restore the JWKS endpoint.", vendor) +
                            " Do not restart servers meanwhile: their cached keys keep them working.");
    } else {
      finding = &report(about, Cause::token_endpoint_unavailable, Severity::critical,
                        fmt::format("the token endpoint of {} is failing: {}.", at_.name, tokens.detail),
                        either("Restore the token endpoint, or raise its rate limit.", vendor) +
                            " Clients fail as their tokens expire.");
    }
    finding->pace = at_.cadence.interval;
    for (const auto& [name, streak] : {std::pair("JWKS", &jwks), std::pair("token endpoint", &tokens)}) {
      if (!streak->failing()) continue;
      finding->evidence.push_back(
          fmt::format("The {} has failed since {}: {}", name, time(streak->first_failed_at), streak->detail));
    }
  }

  void compromise(const KeyRecord& record) {
    if (!record.compromised_at) return;
    const Subject about = compromise_subject(at_.name, record.key.id());
    const auto trusting = at_.victims.find(about);
    const bool trusted = trusting != at_.victims.end();
    if (record.removed_at && !trusted) return;
    if (at_.awaiting_probes) return hold(about, true);
    std::vector<std::string> faults;
    if (!record.removed_at) faults.emplace_back("it is still published");
    if (trusted) faults.push_back("its tokens are still accepted by " + join_some(trusting->second.targets));
    Finding& finding =
        report(about, Cause::compromised_key_trusted, Severity::critical,
               fmt::format("key {} is marked compromised, but {}.", record.key.label(), join(faults, ", and ")),
               record.removed_at ? "Flush the JWKS cache of those servers, or restart them."
                                 : either("Remove the key from the JWKS", "Revoke the key in the provider's console") +
                                       ", then flush every server's JWKS cache.");
    finding.kid = record.key.label();
    finding.evidence.push_back("The key was marked compromised at " + time(*record.compromised_at));
    finding.gist = finding.summary;
  }

  void removal(const KeyRecord& record) {
    const Subject about = key_subject(at_.name, record.key.id());
    if (record.compromised_at || !(at_.ledger.needed_until(record) > at_.now)) {
      review_.endings[about] =
          record.compromised_at ? "The key was marked compromised" : "The key's grace period ran out";
      return;
    }
    const bool refused = victim_of(about) != nullptr;
    if (record.flaps >= at_.cadence.failure_threshold || (record.flaps > 0 && refused))
      return inconsistency(about, record);
    if (!at_.ledger.strands_tokens(record, at_.now)) {
      review_.endings[about] = "The key is back in the JWKS";
      return hold(about, record.flaps > 0 || record.polls_present < at_.cadence.success_threshold);
    }
    // Waiting a moment for the probes makes one critical alert of what would be a warning and an escalation.
    if (at_.awaiting_probes && !refused) return hold(about, true);
    stranding(about, record);
  }

  void inconsistency(const Subject& about, const KeyRecord& record) {
    Finding& finding =
        report(about, Cause::jwks_inconsistent, Severity::warning,
               fmt::format("key {}, which is in use, comes and goes in the JWKS of {}.", record.key.label(), at_.name),
               either("Make every replica of the issuer, and any cache in front of it, serve the same keys.",
                      "Report it to the provider, and check any proxy or cache of yours in front of it."));
    finding.kid = record.key.label();
    finding.evidence.push_back("Fetches in quick succession disagreed about the key in " +
                               count_of(record.flaps, "poll"));
    finding.pace = at_.cadence.interval;
  }

  void stranding(const Subject& about, const KeyRecord& record) {
    const std::string key = record.key.label();
    const Time until = *at_.ledger.needed_until(record);
    const bool reused = at_.ledger.kid_reused(record);
    const bool witnessed = at_.witnessed.contains(record.key.id());
    const std::string what = fmt::format("{}. Key {} {} at {}, and tokens it signed are valid until {}.",
                                         reused ? "key id reused" : "key rotation without grace period", key,
                                         reused ? "was replaced by another key under the same kid" : "left the JWKS",
                                         time(*record.removed_at), time(until));
    const std::string restore = reused
                                    ? "Publish the old key again under that kid and give the new key a kid of its own"
                                    : fmt::format("Publish key {} again", key);
    Finding& finding = report(about, reused ? Cause::key_id_reused : Cause::rotation_without_grace,
                              witnessed ? Severity::warning : Severity::critical, what,
                              either(fmt::format("{}, unless it was compromised, and keep it until {}.", restore,
                                                 time(at_.ledger.safe_to_remove_at(record).value_or(until))),
                                     "Make clients get new tokens, by signing in again or restarting, and tell the "
                                     "provider that its rotation stranded valid tokens."));
    finding.kid = key;
    finding.deadline = until;
    if (victim_of(about) == nullptr) {
      finding.evidence.emplace_back(
          witnessed ? "No target has refused the key's witness yet; they will as their key caches expire"
                    : "No token of the key is held, so refusals are likely but cannot be shown");
    }
    finding.evidence.push_back(fmt::format("Key {} (thumbprint {}) was last seen signing at {}", key,
                                           record.key.thumbprint, time(*record.last_signing)));
    finding.evidence.emplace_back("Three fetches of the JWKS, on new connections, agreed that it is gone");
  }

  void age(const KeyRecord& record) {
    if (record.removed_at || !record.signing() || at_.now - record.first_published < at_.max_key_age) return;
    Finding& finding =
        report(subject("age/" + record.key.id()), Cause::key_too_old, Severity::warning,
               fmt::format("key {} of {} still signs, more than {} after it was first seen.", record.key.label(),
                           at_.name, in_words(at_.max_key_age)),
               either("Rotate it with a grace period; `mcpcanary keys` guides each step.",
                      "Rotate it in the provider's console if that is offered; otherwise raise max_key_age."));
    finding.kid = record.key.label();
    finding.evidence.push_back("The key was first seen at " + date_and_time(record.first_published));
  }

  void unpublished_key() {
    const Subject about = subject("unpublished");
    const auto& key = at_.unpublished;
    const bool established = key && key->polls >= at_.cadence.failure_threshold && at_.ledger.any_token_verified();
    if (!key || (!established && victim_of(about) == nullptr)) return hold(about, key || !jwks_steady());
    const std::string name = key->kid.empty() ? "a key without a kid" : "key " + printable(key->kid, 100);
    Finding& finding =
        report(about, Cause::key_not_published, Severity::warning,
               fmt::format("fresh tokens are signed by {}, which the JWKS of {} lacks.", name, at_.name),
               either("Publish that key, or sign with the previous one again. Purge any cache in front of the JWKS.",
                      "Check that jwks_url is the set for this application, purge any cache of yours in front of it, "
                      "and tell the provider."));
    finding.kid = printable(key->kid, 100);
    finding.evidence.emplace_back("No key in a JWKS fetched after the token verifies its signature");
  }

  const IssuerEvidence& at_;
  Review review_;
};

}  // namespace

Subject key_subject(const std::string& issuer, const std::string& key_id) {
  return {Scope::issuer, issuer, std::string(key_topic) + key_id};
}

Subject compromise_subject(const std::string& issuer, const std::string& key_id) {
  return {Scope::issuer, issuer, "compromised/" + key_id};
}

std::string key_in(const Subject& subject) {
  return subject.topic.starts_with(key_topic) ? subject.topic.substr(key_topic.size()) : std::string();
}

Subject shared_subject(const Ruling& ruling, const Evidence& evidence) {
  switch (ruling.cause) {
    case Cause::jwks_inconsistent:
    case Cause::rotation_without_grace:
      return key_subject(evidence.issuer, ruling.key);
    case Cause::key_not_published:
      return {Scope::issuer, evidence.issuer, "unpublished"};
    case Cause::probe_token_expired:
      return {Scope::credential, evidence.credential, "expiry"};
    case Cause::token_revoked:
      return {Scope::credential, evidence.credential, "revoked"};
    default:
      return {Scope::issuer, evidence.issuer, "availability"};
  }
}

Review review_issuer(const IssuerEvidence& evidence) { return IssuerReview(evidence).run(); }

Finding monitor_connectivity(std::size_t hosts, const std::string& example) {
  return {.cause = Cause::monitor_connectivity,
          .summary = fmt::format(
              "The monitor reaches none of its targets and issuers, on {} hosts, so its own network is likely down.",
              hosts),
          .evidence = {example},
          .remedy =
              "Check the network, DNS and proxy of the machine that runs mcpcanary. Until then the servers are not "
              "watched."};
}

}  // namespace mcpcanary
