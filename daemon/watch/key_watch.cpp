#include "daemon/watch/key_watch.hpp"

#include <spdlog/spdlog.h>

#include "base/text.hpp"

namespace mcpcanary {

KeyWatch::KeyWatch(Services services, std::string issuer, StoredIssuer stored)
    : services_(services),
      issuer_(std::move(issuer)),
      ledger_(std::move(stored.ledger)),
      accepted_by_(std::move(stored.accepted_by)),
      polling_(services.loop, 1) {
  // A restart must not cost an incident the story of how it came about.
  for (const KeyRecord& record : ledger_.records()) {
    const std::string key = "Key " + record.key.label();
    if (!record.present_at_start)
      recent_changes_.push_back({record.first_published, "key_published", key + " appeared in the JWKS"});
    if (record.first_signing)
      recent_changes_.push_back({*record.first_signing, "key_signing", key + " was first seen signing"});
    if (record.removed_at) recent_changes_.push_back({*record.removed_at, "key_removed", key + " left the JWKS"});
  }
  std::sort(recent_changes_.begin(), recent_changes_.end(),
            [](const auto& one, const auto& other) { return one.at < other.at; });
}

void KeyWatch::configure(std::shared_ptr<oauth::IssuerClient> client, Duration interval,
                         std::optional<Duration> grace) {
  client_ = std::move(client);
  interval_ = interval;
  ledger_.set_grace(grace);
}

Task<> KeyWatch::poll_on_schedule() {
  const auto turn = co_await polling_.acquire();
  co_await poll(true);
}

Task<> KeyWatch::refresh_since(Instant since) {
  if (poll_began_ != Instant() && (!health_ || failing())) co_return;
  const auto turn = co_await polling_.acquire();
  if (poll_began_ > since) co_return;
  // However many experiments ask, the issuer sees about one extra fetch a second.
  if (const auto wait = next_unscheduled_ - steady_now(); wait > 0s)
    co_await sleep_for(std::chrono::ceil<Duration>(wait));
  co_await poll(false);
  next_unscheduled_ = steady_now() + std::min<Duration>(interval_, 1s);
}

Task<oauth::Outcome<std::vector<jose::KeySet>>> KeyWatch::fetch_until_sure(bool conditional) {
  constexpr std::size_t fetches_to_be_sure = 3;
  const auto client = client_;
  std::vector<jose::KeySet> sets;
  for (;;) {
    auto fetched = co_await client->fetch_keys(conditional && sets.empty());
    if (!fetched) co_return tl::unexpected(std::move(fetched.error()));
    if (!*fetched) break;
    ++fetches_;
    sets.push_back(std::move(**fetched));
    if (sets.size() == fetches_to_be_sure || !ledger_.needs_confirmation(sets.front())) break;
    co_await sleep_for(std::min<Duration>(interval_ / 10, 150ms));
  }
  co_return sets;
}

Task<> KeyWatch::poll(bool scheduled) {
  const Instant began = steady_now();
  const Time began_at = wall_now();
  const auto sets = co_await fetch_until_sure(scheduled);
  poll_began_ = began;
  const Time now = wall_now();
  Timeline changes;
  if (!sets) {
    if (sets.error().kind == oauth::Failure::Kind::overload || services_.clock.disturbed_since(began)) co_return;
    if (!health_) health_.emplace();
    health_->fail(sets.error().detail, now, scheduled);
    health_->unreachable = sets.error().unreachable;
  } else if (sets->empty()) {
    health_.reset();
  } else {
    if (!health_) health_.emplace();
    health_->pass(now);
    polled_at_ = began_at;
    changes = ledger_.observe(*sets, now);
    set_changes_ += changes.empty() ? 0 : 1;
    announce(changes);
  }
  on_poll(!changes.empty());
}

void KeyWatch::announce(const Timeline& changes) {
  constexpr std::size_t remembered = 12;
  for (const TimelineEntry& change : changes) {
    spdlog::info("issuer {}: {}", issuer_, change.message);
    recent_changes_.push_back(change);
    on_key_event(change);
  }
  while (recent_changes_.size() > remembered) recent_changes_.erase(recent_changes_.begin());
}

void KeyWatch::enter(oauth::Token& token, const std::vector<std::string>& algorithms) {
  if (!token.key.empty() || ledger_.attribute(token, algorithms)) announce(ledger_.record_signing(token));
}

Standing KeyWatch::standing(const oauth::Token& token, const std::vector<std::string>& algorithms, Time now) const {
  const bool verifiable = health_ && has(algorithms, token.alg) && (polled_at_ || !token.key.empty());
  return verifiable ? ledger_.standing(token.key, now) : Standing::unknown;
}

bool KeyWatch::accepted(const std::string& key_id, const std::string& target) const {
  const auto targets = accepted_by_.find(key_id);
  return targets != accepted_by_.end() && targets->second.contains(target);
}

void KeyWatch::note_acceptance(const std::string& key_id, const std::string& target) {
  if (!accepted_by_[key_id].insert(target).second) return;
  services_.writer.write([issuer = issuer_, key_id, target](storage::Database& database) {
    storage::add_acceptance(database, issuer, key_id, target);
  });
}

void KeyWatch::save(IssuerStatus status) {
  // While the database is down, each save would only queue behind the last; the first one after it has everything.
  if (issuer_.empty() || (!services_.writer.healthy() && services_.writer.backlog() > 0)) return;
  status.polled_at = polled_at_;
  status.poll_interval = interval_;
  for (const KeyRecord& record : ledger_.records()) {
    if (record.flaps > 0) status.unsteady_keys.insert(record.key.id());
  }
  services_.writer.write(
      [issuer = issuer_, status = std::move(status), records = ledger_.records()](storage::Database& database) {
        storage::save_issuer(database, issuer, status);
        storage::save_keys(database, issuer, records);
      });
}

}  // namespace mcpcanary
