#include "daemon/watch/token_slot.hpp"

#include "base/text.hpp"
#include "probes/jose/jwt.hpp"
#include "probes/oauth/claims.hpp"

namespace mcpcanary {

TokenSlot::TokenSlot(Loop& loop, std::shared_ptr<TokenSource> source, std::shared_ptr<KeyWatch> keys,
                     std::string resource, const std::vector<oauth::Token>& saved)
    : loop_(loop),
      source_(std::move(source)),
      keys_(std::move(keys)),
      resource_(std::move(resource)),
      minting_(loop, 1),
      introspecting_(loop, 1),
      renewal_(loop) {
  for (const oauth::Token& token : saved) {
    const auto restored = std::make_shared<oauth::Token>(token);
    if (keys_->ledger().find(restored->key) == nullptr) restored->key.clear();
    keys_->enter(*restored, source_->settings().algorithms);
    validate(*restored);
    held_.accept(restored, wall_now());
    source_->note_lifetime(restored->lifetime());
  }
}

Task<> TokenSlot::prepare() {
  if (!source_->settings().mints()) {
    const auto turn = co_await minting_.acquire();
    const auto value = source_->read_static();
    if (value && (!held_.current() || held_.current()->value != *value))
      co_await adopt(oauth::static_token(*value, wall_now()));
    co_return;
  }
  // While the token endpoint is failing, the schedule retries it and probes do not wait.
  const bool failing = source_->availability().failing() && mint_tries_ > 0;
  if ((!held_.current() || held_.current()->fading(wall_now())) && !failing) co_await mint();
  if (!renewal_.is_set()) reschedule();
}

oauth::TokenPointer TokenSlot::presentable() const {
  const auto& current = held_.current();
  return current && source_->settings().mints() && current->expired(wall_now()) ? nullptr : current;
}

Task<oauth::TokenPointer> TokenSlot::replacement_for(oauth::TokenPointer failed, bool worked_before,
                                                     Duration first_wait) {
  if (!source_->settings().mints()) {
    co_await prepare();
  } else if (held_.current() == failed) {
    const Duration at_rest = source_->renewal_interval();
    const auto since_last = steady_now() - replaced_at_;
    if (worked_before || since_last > 2 * at_rest) replacements_ = 0;
    const Duration wait = doubled(first_wait, replacements_ - 1, at_rest);
    const bool old_enough = wall_now() - failed->obtained_at >= first_wait && since_last >= wait;
    if (worked_before || old_enough) {
      replacements_ = std::min(replacements_ + 1, 64);
      replaced_at_ = steady_now();
      wanted_at_ = replaced_at_;
    }
    if (wanted_at_ || failed->fading(wall_now())) co_await mint();
  }
  co_return held_.current()->id == failed->id ? nullptr : held_.current();
}

Task<> TokenSlot::mint() {
  const std::uint64_t tries_before = mint_tries_;
  const auto turn = co_await minting_.acquire();
  if (mint_tries_ != tries_before || retired_) co_return;
  if (steady_now() >= not_before_) {
    const Instant began = steady_now();
    const bool renewal = !held_.current() || wall_now() + 50ms >= renewal_time();
    const std::uint64_t failures_before = source_->mint_failures();
    auto token = co_await source_->mint(resource_, renewal, trouble_);
    if (token) {
      if (wanted_at_ <= began) wanted_at_.reset();
      repeated_ = held_.current() && held_.current()->id == token->id;
      co_await adopt(std::move(*token));
    } else if (source_->mint_failures() != failures_before) {
      wanted_at_ = wanted_at_.value_or(began);
    }
    // An issuer that gives nothing, or the same dying token again, is not asked in a tight loop.
    const bool held_back = !token && steady_now() >= std::max(source_->retry_at(), trouble_.retry_at);
    if (held_back || repeated_ || (token && held_.current()->fading(wall_now()))) {
      not_before_ = steady_now() + source_->settings().jwks_interval;
    }
    ++mint_tries_;
  }
  reschedule();
}

Task<> TokenSlot::adopt(oauth::Token token) {
  const Instant received = steady_now();
  const auto& algorithms = source_->settings().algorithms;
  const oauth::TokenPointer previous = held_.current();
  if (previous && previous->id == token.id) {
    token.issued_at = previous->issued_at;
    token.was_active = previous->was_active;
    token.expiry_assumed |= !token.is_jwt();
  }
  const bool verifiable = has(algorithms, token.alg);
  const bool known_to_be_unpublished = previous && previous->key.empty() && previous->same_signer(token);
  if (verifiable && !keys_->ledger().attribute(token, algorithms) && !known_to_be_unpublished)
    co_await keys_->refresh_since(received);

  const auto adopted = std::make_shared<oauth::Token>(std::move(token));
  validate(*adopted);
  const Time now = wall_now();
  renewed_elsewhere_ = previous && !source_->settings().token.file.empty() && adopted->lifetime() < 72h;
  held_.accept(adopted, now);
  keys_->enter(*adopted, source_->settings().algorithms);
  on_new_token(previous);
}

void TokenSlot::validate(oauth::Token& token) const {
  const CredentialSettings& settings = source_->settings();
  const auto jwt = jose::Jwt::parse(token.value);
  if (!jwt || settings.validation == Validation::introspection_only) return;
  token.problems =
      oauth::claim_problems(jwt->claims(), settings, resource_, token.obtained_at + token.issuer_clock_offset);
  if (!has(settings.algorithms, token.alg) && !token.alg.starts_with("HS")) {
    token.problems.push_back("its algorithm " + token.alg + " is not allowed");
  }
}

Task<oauth::Outcome<Json>> TokenSlot::introspect(oauth::TokenPointer token) {
  const Instant asked_at = steady_now();
  const auto turn = co_await introspecting_.acquire();
  if (!introspection_ || introspection_->token_id != token->id || introspection_->answered_at < asked_at) {
    const auto client = source_->client();
    auto reply = co_await client->introspect(token->value);
    introspection_ = std::make_unique<Introspection>();
    introspection_->token_id = token->id;
    introspection_->answered_at = steady_now();
    introspection_->reply = std::move(reply);
  }
  co_return introspection_->reply;
}

Time TokenSlot::renewal_time() const {
  return oauth::renewal_time(*held_.current(), source_->settings().mint_interval);
}

bool TokenSlot::overdue(Time now) const {
  const CredentialSettings& settings = source_->settings();
  return settings.mints() && (!held_.current() || now > renewal_time() + 2 * settings.jwks_interval + 5s);
}

void TokenSlot::renew_in(Duration delay) {
  wanted_at_ = steady_now() + delay;
  reschedule();
}

void TokenSlot::reschedule() {
  if (retired_ || !source_->settings().mints()) return;
  // The first token is left to the first probe, which spreads a fleet's mints out.
  if (!held_.current() && mint_tries_ == 0 && !wanted_at_) return;
  Instant due = steady_now();
  if (held_.current()) due += std::min(renewal_time() - wall_now(), 365 * one_day);
  due = std::max({std::min(due, wanted_at_.value_or(due)), not_before_, source_->retry_at(), trouble_.retry_at});
  renewal_.set(due, [this] { loop_.spawn(mint(), shared_from_this()); });
}

void TokenSlot::identify_tokens() {
  for (const auto& token : held_.all()) {
    if (token->key.empty()) keys_->enter(*token, source_->settings().algorithms);
  }
}

void TokenSlot::retire() {
  retired_ = true;
  renewal_.cancel();
  on_new_token = [](const oauth::TokenPointer& /*previous*/) {};
}

}  // namespace mcpcanary
