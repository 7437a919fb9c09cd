#include "daemon/watch/token_source.hpp"

#include <spdlog/spdlog.h>

namespace mcpcanary {
namespace {

constexpr std::size_t most_mints_at_once = 8;

}  // namespace

TokenSource::TokenSource(Services services, oauth::MintBudget budget)
    : services_(services), in_flight_(services.loop, most_mints_at_once), budget_(std::move(budget)) {}

void TokenSource::configure(std::shared_ptr<const CredentialSettings> settings, const Settings& global,
                            std::size_t slots) {
  settings_ = std::move(settings);
  cadence_ = global.defaults;
  slots_ = slots;
  client_ = std::make_shared<oauth::IssuerClient>(services_.http, settings_, cadence_.timeout);
  if (settings_->type == CredentialType::refresh_token && !refresh_chain_)
    refresh_chain_.emplace(settings_->token, global.database);
  if (lifetime_ == 0s) lifetime_ = settings_->token_lifetime;
  // The new settings may be the repair.
  rejected_.retry_at = unavailable_.retry_at = Instant();
}

Task<std::optional<oauth::Token>> TokenSource::mint(std::string resource, bool renewal, MintTrouble& of_resource) {
  const auto place = co_await in_flight_.acquire();
  const Instant began = steady_now();
  if (began < std::max(retry_at(), of_resource.retry_at)) co_return std::nullopt;
  if (!budget_.allows(renewal, daily_limit(), daily_need(), wall_now())) {
    if (renewal && !std::exchange(denied_, true)) on_change();
    co_return std::nullopt;
  }

  // Counted before it is sent, so that neither concurrent mints nor a crash can overdraw the budget.
  count_mints(1);
  const auto client = client_;
  auto request =
      refresh_chain_ ? refresh_chain_->refresh(*client, resource) : client->request_token(resource, Secret());
  auto grant = co_await std::move(request);
  const Time now = wall_now();
  if (grant) {
    ++mints_;
    denied_ = false;
    lifetime_ = grant->token.lifetime();
    for (Streak* streak : {&unavailable_.streak, &rejected_.streak, &of_resource.streak}) streak->pass(now);
    if (!settings_->check_token_endpoint) pings_.pass(now);
    on_change();
    co_return std::move(grant->token);
  }

  using Kind = oauth::Failure::Kind;
  const oauth::Failure& failure = grant.error();
  count_mints(-1);
  ++mint_failures_;
  spdlog::debug("credential {}: no token: {}", settings_->name, failure.detail);
  if (failure.kind == Kind::overload || services_.clock.disturbed_since(began)) co_return std::nullopt;
  if (failure.kind != Kind::unavailable) unavailable_.streak.pass(now);
  if (failure.kind == Kind::request_rejected) rejected_.streak.pass(now);
  record_failure(failure, failure.kind == Kind::unavailable       ? unavailable_
                          : failure.kind == Kind::client_rejected ? rejected_
                                                                  : of_resource);
  on_change();
  co_return std::nullopt;
}

void TokenSource::record_failure(const oauth::Failure& failure, MintTrouble& trouble) const {
  constexpr int longest_backoff = 16;
  const Duration interval = settings_->jwks_interval;
  // Mints that were in flight together count as one failure.
  trouble.streak.fail(failure.detail, wall_now(), steady_now() >= trouble.retry_at);
  trouble.streak.unreachable = failure.unreachable;
  const Duration backoff =
      doubled(interval, trouble.streak.failures - cadence_.failure_threshold, longest_backoff * interval);
  trouble.retry_at = steady_now() + backoff;
  trouble.throttled_until = steady_now() + failure.retry_after.value_or(0s);
}

void TokenSource::count_mints(int mints) {
  budget_.add(mints, wall_now());
  services_.writer.write([name = settings_->name, budget = budget_](storage::Database& database) {
    storage::save_mints(database, name, budget);
  });
}

std::optional<Secret> TokenSource::read_static() {
  const auto value = settings_->token.read();
  const bool was_failing = rejected_.streak.failing();
  if (value) {
    rejected_.streak.pass(wall_now());
  } else if (steady_now() >= rejected_.retry_at) {
    rejected_.streak.fail("the monitor " + value.error(), wall_now());
    rejected_.retry_at = steady_now() + settings_->jwks_interval * 9 / 10;
  }
  if (was_failing || !value) on_change();
  return value ? std::optional(*value) : std::nullopt;
}

Task<> TokenSource::check_endpoint(bool jwks_failing) {
  const bool strict = settings_->check_token_endpoint;
  const bool due = strict && (steady_now() >= next_ping_ || pings_.failing());
  if (!strict && !jwks_failing) pings_.pass(wall_now());
  if (!settings_->mints() || !(due || jwks_failing) || steady_now() < unavailable_.throttled_until) co_return;
  const Instant began = steady_now();
  next_ping_ = began + std::min<Duration>(cadence_.interval, 1min) - settings_->jwks_interval / 2;
  const auto client = client_;
  const auto alive = co_await client->ping_token_endpoint(strict);
  if (alive) {
    pings_.pass(wall_now());
  } else if (alive.error().kind != oauth::Failure::Kind::overload && !services_.clock.disturbed_since(began)) {
    pings_.fail(alive.error().detail, wall_now());
    pings_.unreachable = alive.error().unreachable;
    unavailable_.throttled_until = began + alive.error().retry_after.value_or(0s);
  }
}

void TokenSource::assume_failing(bool rejected) {
  Streak& streak = rejected ? rejected_.streak : unavailable_.streak;
  if (settings_->mints()) streak.fail("it was failing before the restart", wall_now());
}

void TokenSource::discount_failures() {
  for (Streak* streak : {&unavailable_.streak, &pings_}) streak->failures = std::min(streak->failures, 1);
}

Streak TokenSource::availability() const { return worse(unavailable_.streak, pings_); }

}  // namespace mcpcanary
