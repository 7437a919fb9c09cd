#include "probes/diagnosis/shared_rules.hpp"

namespace mcpcanary {
namespace {

constexpr Duration expiry_warning = 72h;

Finding& add_finding(const CredentialEvidence& at, Review& review, const char* topic, Cause cause, Severity severity) {
  return review.findings.emplace_back(Finding{.subject = {Scope::credential, at.settings.name, topic},
                                              .cause = cause,
                                              .severity = severity,
                                              .issuer = at.issuer});
}

/// The first victim. Victims known only from before a restart leave the subject undecided.
const Victim* first_victim(const CredentialEvidence& at, Review& review, const char* topic) {
  const auto found = at.victims.find({Scope::credential, at.settings.name, topic});
  if (found == at.victims.end()) return nullptr;
  if (found->second.first) return &*found->second.first;
  review.undecided.insert(found->first);
  return nullptr;
}

void review_rejection(const CredentialEvidence& at, Review& review) {
  if (!at.rejections.failing()) return;
  if (at.rejections.failures < at.cadence.failure_threshold) {
    review.undecided.insert({Scope::credential, at.settings.name, "rejected"});
    return;
  }
  Finding& finding = add_finding(at, review, "rejected", Cause::credentials_rejected, Severity::critical);
  finding.summary = fmt::format("The credential {} gets no token: {}.", at.settings.name, at.rejections.detail);
  finding.evidence = {fmt::format("Every try since {} has failed: {}",
                                  clock_time(at.rejections.first_failed_at, at.now), at.rejections.detail)};
  if (at.settings.secret_expires_at && *at.settings.secret_expires_at <= at.now) {
    finding.evidence.push_back("Its secret_expires_at passed at " + date_and_time(*at.settings.secret_expires_at));
  }
  if (!at.settings.mints()) {
    finding.remedy = "Restore the file that holds the token.";
  } else if (at.settings.type == CredentialType::refresh_token) {
    finding.remedy = "Sign in again, and give the monitor a new refresh token that nothing else uses.";
  } else {
    finding.remedy = fmt::format(
        "Check the secret or key of the client {}, and that the issuer still allows it this grant, "
        "scope and resource.",
        at.settings.client_id);
  }
  finding.remedy += " Users may be fine, but the monitor is blind once its token expires.";
  finding.pace = at.cadence.interval;
}

void review_expiry(const CredentialEvidence& at, Review& review) {
  const Victim* victim = first_victim(at, review, "expiry");
  const auto& declared = at.settings.secret_expires_at;
  const bool token_first = at.token_expires_at && (!declared || at.token_expires_at < declared);
  const auto expiry = token_first ? at.token_expires_at : declared;
  const bool past = expiry && *expiry <= at.now;
  // A file that another program rewrites holds short-lived tokens, which are always about to expire.
  const bool renewed_elsewhere = token_first && at.token_is_renewed;
  const bool near = expiry && *expiry - at.now < expiry_warning && !renewed_elsewhere;
  // Only a refusal shows that it has expired: a date may be mistaken, and so may this machine's clock.
  const bool expired = victim != nullptr;
  if (!expired && review.undecided.contains({Scope::credential, at.settings.name, "expiry"})) return;
  if (!expired && !near) return;
  if (expired && token_first && !past) {
    // The file holds a new token already; the incident ends when the targets have accepted it.
    review.undecided.insert({Scope::credential, at.settings.name, "expiry"});
    return;
  }

  Finding& finding =
      add_finding(at, review, "expiry", expired ? Cause::probe_token_expired : Cause::probe_token_expiring,
                  expired ? Severity::critical : Severity::warning);
  const std::string what =
      fmt::format("The {} of the credential {}", at.settings.mints() ? "secret" : "token", at.settings.name);
  finding.summary =
      expired ? fmt::format("{} {}; this is the monitor's fault, not an outage.", what,
                            past ? "expired at " + date_and_time(*expiry) : "has expired")
              : fmt::format("{} {} at {}.", what, past ? "was due to expire" : "expires", date_and_time(*expiry));
  if (victim != nullptr) finding.evidence = victim->evidence;
  if (expiry)
    finding.evidence.push_back((token_first ? "The token's exp is " : "Its secret_expires_at is ") +
                               date_and_time(*expiry));
  finding.remedy = at.settings.mints()
                       ? "Create a new secret, give it to the monitor and update secret_expires_at."
                       : "Give the monitor a new token, or a client_credentials credential, which renews itself.";
  finding.deadline = expiry;
  finding.gist = finding.summary;
}

void review_revocation(const CredentialEvidence& at, Review& review) {
  const Victim* victim = first_victim(at, review, "revoked");
  if (victim == nullptr) return;
  Finding& finding = add_finding(at, review, "revoked", Cause::token_revoked, Severity::warning);
  finding.summary = fmt::format(
      "A token of the credential {} stopped working before its expiry, while a fresh one works, so "
      "it was likely revoked.",
      at.settings.name);
  finding.evidence = victim->evidence;
  finding.remedy = "Nothing, if the revocation was intended. Otherwise check whether the issuer lost its token store.";
  finding.pace = at.cadence.interval;
}

void review_budget(const CredentialEvidence& at, Review& review) {
  if (!at.spent_limit) return;
  Finding& finding = add_finding(at, review, "budget", Cause::mint_budget_spent, Severity::warning);
  finding.summary =
      fmt::format("The credential {} has reached its limit of {} mints a day.", at.settings.name, *at.spent_limit);
  finding.evidence = {"Probing goes on with held tokens; once they expire, targets are probed without one"};
  finding.remedy = "Raise max_mints_per_day or lengthen the tokens' lifetime; `mcpcanary validate` prints the need.";
}

}  // namespace

Review review_credential(const CredentialEvidence& evidence) {
  Review review;
  review_rejection(evidence, review);
  review_expiry(evidence, review);
  review_revocation(evidence, review);
  review_budget(evidence, review);
  return review;
}

}  // namespace mcpcanary
