// The half of IssuerWatch that turns what it has seen into incidents.

#include "daemon/watch/issuer_watch.hpp"

namespace mcpcanary {

void IssuerWatch::review_soon() {
  if (credentials_.empty() || next_review_.is_set()) return;
  std::size_t slots = 0;
  for (const CredentialInUse& credential : credentials_) slots += credential.slots.size();
  // A review looks at every slot, so in a large fleet many events share one.
  next_review_.set_in(slots < 100 ? 0ms : 500ms, [this] { review(); });
}

void IssuerWatch::review() {
  if (credentials_.empty()) return;
  const Time now = wall_now();
  std::set<std::string> in_use;
  for_each_slot([&](TokenSlot& slot) {
    if (slot.held().current()) in_use.insert(slot.held().current()->key);
  });
  keys_->ledger().retire_unused(in_use, now);
  keys_->save(gather_status(now));

  Review of_issuer = review_issuer(gather_evidence(now));
  const auto outage = std::find_if(of_issuer.findings.begin(), of_issuer.findings.end(),
                                   [&](const Finding& finding) { return finding.subject == availability_subject(); });
  if (outage != of_issuer.findings.end() && services_.connectivity.lost()) {
    services_.connectivity.report();
    if (keys_->failing()) keys_->health()->failures = 1;
    for (const CredentialInUse& credential : credentials_) credential.source->discount_failures();
    of_issuer.findings.erase(outage);
    of_issuer.undecided.insert(availability_subject());
  } else if (outage != of_issuer.findings.end() && keys_->failing() && !endpoints_checked_) {
    // The token endpoint's answer decides between two causes, so it is fetched before either is announced.
    of_issuer.findings.erase(outage);
    of_issuer.undecided.insert(availability_subject());
    if (!ticking_) services_.loop.spawn(check_endpoints(), shared_from_this());
  }
  if (!name_.empty()) settle(Scope::issuer, name_, std::move(of_issuer));
  for (const CredentialInUse& credential : credentials_) {
    settle(Scope::credential, credential.source->settings().name, review_credential(gather_evidence(credential, now)));
  }
}

void IssuerWatch::settle(Scope scope, const std::string& owner, Review review) {
  Desk& desk = services_.desk;
  const Time now = wall_now();
  for (Finding& finding : review.findings) {
    const Subject subject = finding.subject;
    const auto victims = victims_.find(subject);
    review.undecided.insert(subject);
    desk.report(std::move(finding), [&] {
      Timeline timeline = background();
      if (victims != victims_.end() && victims->second.first && victims->second.first->last_healthy) {
        timeline.push_back(*victims->second.first->last_healthy);
      }
      return timeline;
    });
    if (victims == victims_.end()) continue;
    for (const auto& target : victims->second.targets) desk.book().add_target(subject, target, now);
  }
  for (const Subject& subject : desk.book().subjects_of(scope, owner)) {
    if (!review.undecided.contains(subject))
      desk.recover(subject, review.endings.contains(subject) ? review.endings[subject] : "Recovered");
  }
}

Review IssuerWatch::review_of(const Subject& subject) const {
  for (const CredentialInUse& credential : credentials_) {
    if (subject.scope == Scope::credential && subject.owner == credential.source->settings().name) {
      return review_credential(gather_evidence(credential, wall_now()));
    }
  }
  return review_issuer(gather_evidence(wall_now()));
}

Streak IssuerWatch::token_endpoint() const {
  Streak worst;
  for (const CredentialInUse& credential : credentials_) worst = worse(worst, credential.source->availability());
  return worst;
}

IssuerEvidence IssuerWatch::gather_evidence(Time now) const {
  IssuerEvidence evidence{.name = name_,
                          .ledger = keys_->ledger(),
                          .victims = victims_,
                          .now = now,
                          .cadence = cadence_,
                          .max_key_age = Duration::max(),
                          .jwks = keys_->health(),
                          .token_endpoint = token_endpoint(),
                          .awaiting_probes = patience_.is_set()};
  for (const CredentialInUse& credential : credentials_) {
    evidence.managed |= credential.source->settings().managed;
    evidence.max_key_age = std::min(evidence.max_key_age, credential.source->settings().max_key_age);
  }
  for_each_slot([&](TokenSlot& slot) {
    for (const auto& token : slot.held().all()) {
      if (!token->expired(now)) evidence.witnessed.insert(token->key);
    }
    const auto& current = slot.held().current();
    if (current && !current->expired(now) && !evidence.unpublished &&
        keys_->standing(*current, slot.source().settings().algorithms, now) == Standing::unpublished) {
      evidence.unpublished = UnpublishedKey{current->kid, unpublished_polls_};
    }
  });
  return evidence;
}

CredentialEvidence IssuerWatch::gather_evidence(const CredentialInUse& credential, Time now) const {
  const TokenSource& source = *credential.source;
  CredentialEvidence evidence{.settings = source.settings(),
                              .issuer = name_,
                              .victims = victims_,
                              .now = now,
                              .cadence = cadence_,
                              .rejections = source.rejections()};
  for (const auto& slot : credential.slots) {
    if (slot->rejections().failures > evidence.rejections.failures) evidence.rejections = slot->rejections();
  }
  TokenSlot& first = *credential.slots.front();
  if (!source.settings().mints() && first.held().current()) {
    evidence.token_expires_at = first.held().current()->expires_at;
    evidence.token_is_renewed = first.renewed_elsewhere();
  }
  const bool was_spent = services_.desk.book().find({Scope::credential, source.settings().name, "budget"}) != nullptr;
  if ((source.denied_a_renewal() || was_spent) && source.mints_today(now) >= source.daily_limit()) {
    evidence.spent_limit = source.daily_limit();
  }
  return evidence;
}

IssuerStatus IssuerWatch::gather_status(Time now) const {
  IssuerStatus status{.signer_known_at = now, .min_prepublish = 0s};
  for (const auto& [source, slots] : credentials_) {
    const CredentialSettings& settings = source->settings();
    status.grace_period = std::max(status.grace_period, settings.grace_period);
    status.min_prepublish = std::max(status.min_prepublish, settings.min_prepublish);
    if (!settings.grace_period) status.credentials_without_grace.push_back(settings.name);
    const auto& scouted = slots.front()->held().current();
    if (settings.mints())
      status.signer_known_at =
          std::min(status.signer_known_at, scouted ? std::optional(scouted->obtained_at) : std::nullopt);
  }
  for_each_slot([&](TokenSlot& slot) { status.mints_overdue |= slot.overdue(now); });
  return status;
}

Timeline IssuerWatch::background() const {
  Timeline timeline = keys_->recent_changes();
  std::erase_if(timeline, [now = wall_now()](const TimelineEntry& entry) { return now - entry.at > 7 * one_day; });
  return timeline;
}

void IssuerWatch::add_status(Snapshot& snapshot) const {
  if (!name_.empty()) {
    const auto up = keys_->health() ? std::optional(!keys_->failing()) : std::nullopt;
    snapshot.key_sets.push_back({name_, up, keys_->set_changes(), keys_->fetches(), keys_->ledger()});
  }
  for (const auto& [source, slots] : credentials_) {
    CredentialStatus status{source->settings().name, source->mints(), source->mint_failures()};
    if (source->settings().mints())
      status.mints_left = std::max(0, source->daily_limit() - source->mints_today(snapshot.now));
    if (const auto& token = slots.front()->held().current()) status.token_expires_at = token->expires_at;
    snapshot.credentials.push_back(std::move(status));
  }
}

}  // namespace mcpcanary
