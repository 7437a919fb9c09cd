#include "diagnosis/rules/shared_rules.hpp"

namespace mcpcanary {
namespace {

constexpr Duration expiry_warning = 72h;

Subject subject_for(const CredentialEvidence& evidence, Cause cause) {
  return subject_of(cause, evidence.credential.policy->name);
}

Finding& add_finding(const CredentialEvidence& evidence, Review& review, Cause cause, const Fields& values) {
  Finding& finding = review.findings.emplace_back(finding_of(cause, evidence.credential.policy->name, values));
  finding.issuer = evidence.credential.issuer;
  return finding;
}

/// Targets that are known to be affected only from before a restart leave the subject undecided.
const TargetFailure* first_failure(const CredentialEvidence& evidence, Review& review, Cause cause) {
  const Sufferers sufferers = sufferers_of(evidence.faults, subject_for(evidence, cause));
  if (!sufferers.first && !sufferers.targets.empty()) review.undecided.insert(subject_for(evidence, cause));
  return sufferers.first.get();
}

void review_rejection(const CredentialEvidence& evidence, Review& review) {
  const Endpoint& rejections = evidence.rejections;
  const Subject subject = subject_for(evidence, Cause::credentials_rejected);
  const TargetFailure* refusal = first_failure(evidence, review, Cause::credentials_rejected);
  const bool shown = rejections.tries.hurts() || refusal != nullptr;
  if (!rejections.tries.failing() || !shown || rejections.detail.empty()) {
    if (shown) review.undecided.insert(subject);
    return;
  }
  Finding& finding =
      add_finding(evidence, review, Cause::credentials_rejected,
                  {{"detail", rejections.detail}, {"repair", evidence.credential.kind.repair_rejection}});
  finding.evidence = {fmt::format("Every try since {} has failed: {}",
                                  clock_time(rejections.tries.standing().since, evidence.now), rejections.detail)};
  if (refusal != nullptr)
    finding.evidence.insert(finding.evidence.end(), refusal->evidence.begin(), refusal->evidence.end());
  if (const auto& declared = evidence.credential.policy->secret_expires_at; declared && *declared <= evidence.now) {
    finding.evidence.push_back("Its secret_expires_at passed at " + date_and_time(*declared));
  }
  finding.check_interval = evidence.cadence.interval;
}

std::string expiry_in_words(bool refused, bool past, std::optional<Time> expiry) {
  if (refused) return past ? "expired at " + date_and_time(*expiry) : "has expired";
  return (past ? "was due to expire at " : "expires at ") + date_and_time(*expiry);
}

void review_expiry(const CredentialEvidence& evidence, Review& review) {
  const Subject subject = subject_for(evidence, Cause::probe_token_expired);
  // Only a refusal shows that it has expired: a date may be mistaken, and so may this machine's clock.
  const TargetFailure* refusal = first_failure(evidence, review, Cause::probe_token_expired);
  const bool refused = refusal != nullptr;
  const auto& declared = evidence.credential.policy->secret_expires_at;
  const bool token_first = evidence.token_expires_at && (!declared || evidence.token_expires_at < declared);
  const auto expiry = token_first ? evidence.token_expires_at : declared;
  const bool past = expiry && *expiry <= evidence.now;
  // A file that another program rewrites holds short-lived tokens, which are always about to expire.
  const bool renewed_elsewhere = token_first && evidence.token_is_renewed;
  const bool near = expiry && *expiry - evidence.now < expiry_warning && !renewed_elsewhere;
  if (!refused && (!near || review.undecided.contains(subject))) return;
  if (refused && token_first && !past) {
    // The file holds a new token already; the incident ends when the targets have accepted it.
    review.undecided.insert(subject);
    return;
  }
  const CredentialKind& kind = evidence.credential.kind;
  Finding& finding = add_finding(
      evidence, review, refused ? Cause::probe_token_expired : Cause::probe_token_expiring,
      {{"secret", kind.secret}, {"detail", expiry_in_words(refused, past, expiry)}, {"repair", kind.repair_expiry}});
  if (refused) finding.evidence = refusal->evidence;
  if (expiry) {
    finding.evidence.push_back((token_first ? "The token's exp is " : "Its secret_expires_at is ") +
                               date_and_time(*expiry));
  }
  finding.deadline = expiry;
  finding.wording_key = finding.summary;
}

void review_revocation(const CredentialEvidence& evidence, Review& review) {
  const TargetFailure* refusal = first_failure(evidence, review, Cause::token_revoked);
  if (evidence.revokes_own_tokens) review.undecided.insert(subject_for(evidence, Cause::token_revoked));
  if (refusal == nullptr) return;
  Finding& finding = add_finding(evidence, review, Cause::token_revoked, {});
  finding.evidence = refusal->evidence;
  const std::string& name = evidence.credential.policy->name;
  if (evidence.revokes_own_tokens) {
    finding.summary = fmt::format(
        "Each new token of the credential {} revokes its others, so the monitor cannot hold one for "
        "each target. Users are not affected, but those targets are not watched.",
        name);
    finding.remedy =
        "Set resource on the credential to one URI, or to none, so that its targets share a token. Otherwise "
        "give each target a credential with a client of its own.";
    finding.wording_key = finding.remedy;
    finding.caused_by_mints = true;
  }
  finding.check_interval = evidence.cadence.interval;
}

void review_budget(const CredentialEvidence& evidence, Review& review) {
  if (!evidence.spent_limit) return;
  Finding& finding =
      add_finding(evidence, review, Cause::mint_budget_spent, {{"limit", std::to_string(*evidence.spent_limit)}});
  finding.evidence = {"Probing goes on with held tokens; once they expire, targets are probed without one"};
}

}  // namespace

Review review_credential(const CredentialEvidence& evidence) {
  Review review;
  for (const auto rule : {review_rejection, review_expiry, review_revocation, review_budget}) rule(evidence, review);
  return review;
}

}  // namespace mcpcanary
