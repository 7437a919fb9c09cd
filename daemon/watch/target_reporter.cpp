#include "daemon/watch/target_reporter.hpp"

#include "base/text.hpp"

namespace mcpcanary {
namespace {

/// Whether an incident of this cause could be an issuer's fault in disguise, or the other way round.
bool concerns_token(Cause cause) { return cause < Cause::dns_failure || cause == Cause::http_error; }

bool same_names(const mcp::ToolDigests& one, const mcp::ToolDigests& other) {
  return std::equal(one.begin(), one.end(), other.begin(), other.end(),
                    [](const auto& left, const auto& right) { return left.first == right.first; });
}

}  // namespace

void TargetReporter::configure(std::shared_ptr<const TargetSettings> target, std::shared_ptr<IssuerWatch> issuer) {
  if (target_ && (issuer != issuer_ || target->credential != target_->credential)) withdraw();
  target_ = std::move(target);
  issuer_ = std::move(issuer);
  if (!target_->expect_auth && !target_->audit_interval)
    services_.desk.close(own_subject("auth"), "It is no longer checked");
  if (!target_->tools_changed) services_.desk.close(own_subject("tools"), "It is no longer checked");
  if (target_->url.scheme != "https") services_.desk.close(own_subject("certificate"), "It is no longer checked");
}

void TargetReporter::withdraw() {
  leave();
  for (const Subject& subject : std::exchange(trusted_compromised_, {})) issuer_->leave(subject, target_->name);
}

void TargetReporter::rejoin(const Subject& subject) {
  if (!issuer_ || subject.owner != (subject.scope == Scope::issuer ? issuer_->name() : target_->credential)) return;
  if (is_compromise(subject)) {
    trusted_compromised_.push_back(subject);
  } else {
    leave();
    joined_ = subject;
  }
  issuer_->join(subject, target_->name, std::nullopt);
}

Evidence TargetReporter::history() const {
  Evidence evidence{.target = target_->name,
                    .credential = target_->credential,
                    .issuer = issuer_ ? issuer_->name() : "",
                    .last_healthy = last_healthy_,
                    .earlier_strays = history_.strays()};
  const IncidentBook& book = services_.desk.book();
  const Incident* shared = joined_ ? book.find(*joined_) : nullptr;
  const Incident* own = book.find(own_subject());
  if (shared != nullptr) evidence.standing_key = key_in(*joined_);
  if (own != nullptr || shared != nullptr) evidence.standing_cause = (own != nullptr ? own : shared)->finding.cause;
  return evidence;
}

void TargetReporter::report(const Verdict& verdict, const Evidence& evidence, bool scheduled) {
  using Action = TargetHistory::Action;
  const Answer& answer = evidence.current.first();
  if (verdict.state == TargetState::up) last_healthy_ = evidence.now;
  services_.connectivity.observe(own_subject(), answer.unreachable, answer.detail);
  const Action action = history_.record(verdict, scheduled, target_->cadence, evidence.standing_cause);
  if (answer.unreachable && services_.connectivity.lost()) {
    if (action != Action::report) return;
    services_.connectivity.report();
    services_.desk.book().add_target(Subject(), target_->name, evidence.now);
    return history_.forget_failures();
  }

  if (verdict.shared && (verdict.shared->confirmed || action == Action::report)) {
    join(*verdict.shared, evidence);
    if (!verdict.own) services_.desk.recover(own_subject());
  }
  if (verdict.own && action == Action::report) report_own(*verdict.own, evidence, verdict.shared.has_value());
  if (action == Action::resolve) {
    leave();
    services_.desk.recover(own_subject());
  }
  if (answer.status != 0) report_trust(evidence);
}

void TargetReporter::join(const Ruling& ruling, const Evidence& evidence) {
  const Subject subject = shared_subject(ruling, evidence);
  IncidentBook& book = services_.desk.book();
  if (joined_ != subject) leave(subject);
  // What looked like the target's own fault turns out to be part of a wider one.
  const Incident* own = book.find(own_subject());
  if (own != nullptr && concerns_token(own->finding.cause) && !joined_)
    book.hand_over(own_subject(), subject, evidence.now);
  joined_ = subject;
  issuer_->join(subject, target_->name, describe_victim(ruling, evidence));
}

void TargetReporter::leave(const std::optional<Subject>& successor) {
  if (const auto subject = std::exchange(joined_, std::nullopt)) issuer_->leave(*subject, target_->name, successor);
}

void TargetReporter::report_own(const Ruling& ruling, const Evidence& evidence, bool also_shared) {
  if (!also_shared) leave(concerns_token(ruling.cause) ? std::optional(own_subject()) : std::nullopt);
  raise(describe_failure(ruling, evidence), describe_victim(ruling, evidence).last_healthy);
}

void TargetReporter::raise(Finding finding, const std::optional<TimelineEntry>& last_healthy) {
  const bool with_keys = issuer_ && finding.cause < Cause::dns_failure;
  finding.pace = target_->cadence.interval;
  services_.desk.report(std::move(finding), [&] {
    Timeline timeline = with_keys ? issuer_->background() : Timeline();
    if (last_healthy) timeline.push_back(*last_healthy);
    return timeline;
  });
}

void TargetReporter::report_trust(const Evidence& evidence) {
  std::vector<Subject> trusted;
  for (const Trial* trial : evidence.trials()) {
    if (trial->standing != Standing::compromised) continue;
    const Subject subject = compromise_subject(evidence.issuer, trial->token->key);
    // Only a refusal clears a server: a 502 or a timeout says nothing about what it trusts.
    const bool refuses =
        trial->ever(&Answer::refused) || (trial->ever(&Answer::suspect) && evidence.leading().ever(&Answer::accepted));
    if (trial->ever(&Answer::accepted) || (!refuses && has(trusted_compromised_, subject))) trusted.push_back(subject);
  }
  for (const Subject& subject : std::exchange(trusted_compromised_, trusted)) {
    if (!has(trusted, subject)) issuer_->leave(subject, target_->name);
  }
  for (const Subject& subject : trusted) issuer_->join(subject, target_->name, std::nullopt);
}

void TargetReporter::report_certificate(std::optional<Time> expiry) {
  if (!expiry) return;
  if (auto finding = certificate_expiring(*target_, *expiry, wall_now())) return raise(std::move(*finding));
  services_.desk.recover(own_subject("certificate"), "The certificate was renewed");
}

void TargetReporter::report_tools(mcp::ToolDigests listed, const std::string& revision) {
  if (!target_->tools_changed) return;
  // Another SDK spells the same schemas differently, so across an upgrade only the names are compared.
  const std::string earlier_revision = std::exchange(revision_, revision);
  const bool respelt = !earlier_revision.empty() && earlier_revision != revision && same_names(listed, tools_.digests);
  const bool first_sight = tools_.url != target_->url.shown();
  const bool as_last_time = listed == (changed_tools_ ? *changed_tools_ : tools_.digests);
  same_tools_in_a_row_ = as_last_time ? std::min(same_tools_in_a_row_ + 1, Streak::longest) : 1;

  if (!first_sight && listed == tools_.digests) {
    changed_tools_.reset();
    const Cadence& cadence = target_->cadence;
    if (same_tools_in_a_row_ >= cadence.success_threshold)
      services_.desk.recover(own_subject("tools"), "The tools are steady");
    return;
  }
  // In a rolling deploy the replicas differ for a while.
  if (!first_sight && !respelt && same_tools_in_a_row_ < target_->cadence.failure_threshold) {
    changed_tools_ = std::make_unique<mcp::ToolDigests>(std::move(listed));
    return;
  }
  if (!first_sight && !respelt) {
    services_.desk.close(own_subject("tools"), "The tools changed again");
    raise(*tools_changed(target_->name, tools_.digests, listed));
  }
  changed_tools_.reset();
  same_tools_in_a_row_ = 0;
  tools_ = {target_->url.shown(), std::move(listed)};
  services_.writer.write([name = target_->name, tools = tools_](storage::Database& database) {
    storage::save_tools(database, name, tools);
  });
}

void TargetReporter::report_enforcement(const std::string& how, bool confirmed) {
  const Cadence& cadence = target_->cadence;
  unenforced_in_a_row_ = how.empty() ? 0 : std::min(unenforced_in_a_row_ + 1, cadence.failure_threshold);
  enforced_in_a_row_ = how.empty() ? std::min(enforced_in_a_row_ + 1, cadence.success_threshold) : 0;
  if (!how.empty() && (confirmed || unenforced_in_a_row_ == cadence.failure_threshold))
    raise(auth_not_enforced(target_->name, how));
  if (how.empty() && (confirmed || enforced_in_a_row_ == cadence.success_threshold))
    services_.desk.recover(own_subject("auth"));
}

}  // namespace mcpcanary
