#include "daemon/watch/issuer_watch.hpp"

#include "daemon/watch/schedule.hpp"

namespace mcpcanary {
namespace {

/// How long a removal waits for the probes that it triggered: what polling leaves of the 15 s to an alert.
Duration probe_patience(Duration poll_interval) { return std::clamp<Duration>(13s - poll_interval, 3s, 10s); }

}  // namespace

IssuerWatch::IssuerWatch(Services services, std::string name, StoredIssuer stored)
    : services_(services),
      name_(std::move(name)),
      keys_(std::make_shared<KeyWatch>(services, name_, std::move(stored))),
      refreshed_for_(wall_now()),
      tick_(services.loop),
      patience_(services.loop),
      scouting_(services.loop),
      next_review_(services.loop) {
  keys_->on_poll = [this](bool changed) { after_poll(changed); };
  keys_->on_key_event = [this](const TimelineEntry& event) {
    new_signer_seen_ |= event.kind == "key_signing";
    IncidentBook& book = services_.desk.book();
    for (const Subject& subject : book.subjects_of(Scope::issuer, name_)) book.note(subject, event);
  };
}

void IssuerWatch::configure(std::vector<CredentialInUse> credentials, const Cadence& defaults, Hooks hooks) {
  const bool starting = credentials_.empty();
  credentials_ = std::move(credentials);
  hooks_ = std::move(hooks);
  cadence_ = defaults;
  cadence_.interval = Duration::max();
  std::optional<Duration> grace;
  auto client = credentials_.front().source->client();
  for (const auto& [source, slots] : credentials_) {
    cadence_.interval = std::min(cadence_.interval, source->settings().jwks_interval);
    grace = std::max(grace, source->settings().grace_period);
    if (!source->settings().jwks_url.empty()) client = source->client();
    source->on_change = [this] { review_soon(); };
    for (const auto& slot : slots) {
      slot->on_new_token = [this, slot = slot.get()](const oauth::TokenPointer& previous) {
        after_new_token(*slot, previous);
      };
      slot->reschedule();
    }
    // Only a mint can show whether a fault from before the restart is still there.
    const Incident* outage = services_.desk.book().find(availability_subject());
    const bool unavailable = outage != nullptr && outage->finding.cause != Cause::jwks_unavailable;
    const bool rejected =
        services_.desk.book().find({Scope::credential, source->settings().name, "rejected"}) != nullptr;
    if (starting && (unavailable || rejected)) {
      source->assume_failing(rejected);
      slots.front()->renew_in(0s);
    }
  }
  keys_->configure(client, cadence_.interval, grace);
  new_signer_seen_ = false;
  next_tick_ = starting ? steady_now() : std::min(next_tick_, steady_now() + cadence_.interval);
  if (starting) await_probes();
  schedule_tick();
}

void IssuerWatch::retire() {
  for (Alarm* alarm : {&tick_, &patience_, &scouting_, &next_review_}) alarm->cancel();
  keys_->on_poll = [](bool /*changed*/) {};
  keys_->on_key_event = [](const TimelineEntry& /*event*/) {};
  credentials_.clear();
}

void IssuerWatch::schedule_tick() {
  tick_.set(next_tick_, [this] {
    next_tick_ = next_on_grid(next_tick_, cadence_.interval, steady_now());
    schedule_tick();
    if (!std::exchange(ticking_, true)) services_.loop.spawn(tick(), shared_from_this());
  });
}

Task<> IssuerWatch::tick() {
  const ClearOnExit busy(ticking_);
  co_await keys_->poll_on_schedule();
  co_await check_endpoints();
}

Task<> IssuerWatch::check_endpoints() {
  const bool jwks_failing = keys_->failing();
  const auto credentials = credentials_;
  for (const CredentialInUse& credential : credentials) {
    co_await credential.source->check_endpoint(jwks_failing);
    if (!credential.source->settings().mints()) co_await credential.slots.front()->prepare();
  }
  endpoints_checked_ = jwks_failing;
  review();
}

void IssuerWatch::poll_now() { services_.loop.spawn(keys_->refresh_since(steady_now()), shared_from_this()); }

void IssuerWatch::after_poll(bool changed) {
  const auto& health = keys_->health();
  if (health) services_.connectivity.observe(availability_subject(), health->unreachable, health->detail);
  const bool was_failing = std::exchange(jwks_was_failing_, keys_->failing());
  if (keys_->failing()) return;
  endpoints_checked_ = false;
  ++unpublished_polls_;
  if (was_failing) {
    for (const CredentialInUse& credential : credentials_) credential.source->lift_backoff();
    for_each_slot([](TokenSlot& slot) { slot.reschedule(); });
  }
  if (changed || was_failing || health.value_or(Streak()).successes == 1)
    for_each_slot([](TokenSlot& slot) { slot.identify_tokens(); });
  if (changed) {
    await_probes();
    scout(0);
  }
  review_soon();
}

void IssuerWatch::await_probes() {
  awaited_ = hooks_.probe_targets();
  awaited_since_ = steady_now();
  if (!patience_.is_set()) patience_.set_in(probe_patience(cadence_.interval), [this] { review(); });
}

void IssuerWatch::probe_finished(const std::string& target, Instant began) {
  if (began < awaited_since_ || awaited_.erase(target) == 0 || !awaited_.empty()) return;
  patience_.cancel();
  review_soon();
}

void IssuerWatch::scout(int round) {
  for (const auto& [source, slots] : credentials_) {
    if (!source->settings().mints()) continue;
    slots.front()->renew_in(0s);
    // The mints fall 1, 2, 4, 8… poll intervals after the change.
    const Duration at_rest = source->renewal_interval();
    if (doubled(cadence_.interval, round, at_rest) < at_rest) {
      scouting_.set_in(doubled(cadence_.interval, round - 1, at_rest), [this, round] { scout(round + 1); });
    }
    return;
  }
}

void IssuerWatch::after_new_token(TokenSlot& slot, const oauth::TokenPointer& previous) {
  const oauth::Token& token = *slot.held().current();
  const bool first_of_its_key = std::exchange(new_signer_seen_, false);
  if (previous && !previous->same_signer(token)) {
    if (token.key.empty()) unpublished_polls_ = 0;
    scouting_.cancel();
    // Only a key's debut renews the others: an issuer that signs with several keys in turn would set off a storm.
    Duration delay{};
    if (first_of_its_key || keys_->ledger().standing(previous->key, wall_now()) == Standing::removed_early) {
      for_each_slot([&](TokenSlot& other) {
        const auto& current = other.held().current();
        if (current && current->same_signer(*previous) && !other.renewal_wanted())
          other.renew_in(delay += burst_spacing);
      });
    }
  }
  hooks_.tokens_changed();
  review_soon();
}

void IssuerWatch::apply(const Controls& controls) {
  if (keys_->ledger().set_compromised(controls.compromised)) {
    await_probes();
    review_soon();
  }
  const auto request = controls.refresh_requests.find(name_);
  if (request == controls.refresh_requests.end() || request->second <= refreshed_for_) return;
  refreshed_for_ = request->second;
  poll_now();
  for (const CredentialInUse& credential : credentials_) credential.slots.front()->renew_in(0s);
}

void IssuerWatch::shift_clock(Duration step) {
  keys_->ledger().shift(step);
  refreshed_for_ += step;
  for_each_slot([&](TokenSlot& slot) {
    for (const auto& token : slot.held().all()) token->shift(step);
  });
  hooks_.tokens_changed();
}

void IssuerWatch::join(const Subject& subject, const std::string& target, std::optional<Victim> victim) {
  Victims& victims = victims_[subject];
  const bool newcomer = victims.targets.insert(target).second;
  if (victim && !victims.first) {
    victims.first = std::move(victim);
    review();
  } else if (newcomer) {
    services_.desk.book().add_target(subject, target, wall_now());
    if (is_compromise(subject)) review_soon();
  }
}

void IssuerWatch::leave(const Subject& subject, const std::string& target, const std::optional<Subject>& successor) {
  const auto victims = victims_.find(subject);
  if (victims == victims_.end() || victims->second.targets.erase(target) == 0) return;
  if (victims->second.targets.empty()) victims_.erase(victims);
  review_soon();
  if (!successor || victims_.contains(subject) || services_.desk.book().find(*successor) != nullptr) return;
  const auto findings = review_of(subject).findings;
  if (std::none_of(findings.begin(), findings.end(),
                   [&](const Finding& finding) { return finding.subject == subject; })) {
    services_.desk.book().hand_over(subject, *successor, wall_now());
  }
}

}  // namespace mcpcanary
