#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary::correlation {
namespace {

/// How long a removal waits for the probes that it triggered: what polling leaves of the 15 s to an alert.
Duration probe_wait(Duration poll_interval) { return std::clamp<Duration>(13s - poll_interval, 3s, 10s); }

void note_key_events(Turn& turn, IssuerRecord& issuer, const Timeline& events) {
  constexpr std::size_t remembered = 12;
  const std::string& name = issuer.watched.name;
  for (const TimelineEntry& event : events) {
    turn.ask(LogKeyEvent{name, event.message});
    issuer.key_events.push_back(event);
    for (const Subject& subject : turn.state.incidents.subjects_of(Scope::issuer, name)) {
      turn.state.incidents.note(subject, event);
    }
  }
  while (issuer.key_events.size() > remembered) issuer.key_events.erase(issuer.key_events.begin());
}

void note_address(Turn& turn, IssuerRecord& issuer, const std::string& address) {
  if (address.empty() || address == issuer.watched.jwks_address) return;
  const bool moved = !issuer.watched.jwks_address.empty();
  const bool shared = std::any_of(turn.state.keys.begin(), turn.state.keys.end(), [&](const auto& other) {
    return is_at_address(other, address) && !(other.second.status.discovered && other.second.status.watched);
  });
  issuer.watched.jwks_address = address;
  issuer.watched.discovered = true;
  update_status(turn, issuer);
  if (moved || shared) turn.ask(RegroupIssuers{});
}

void note_good_poll(Turn& turn, IssuerRecord& issuer, const JwksPolled& poll) {
  const bool was_failing = issuer.jwks_failing();
  if (!issuer.jwks) issuer.jwks.emplace();
  issuer.jwks->pass(turn.now.wall);
  issuer.polled_at = poll.began;
  issuer.fetches += poll.fetches.size();
  issuer.endpoints_checked = false;
  issuer.unpublished_polls = std::min(issuer.unpublished_polls + 1, Streak::longest);
  const Timeline events = turn.state.keys[poll.issuer].ledger.observe(poll.fetches, turn.now.wall);
  note_key_events(turn, issuer, events);
  for (const std::string& credential : issuer.watched.credentials) {
    if (was_failing) turn.ask(RetryMints{credential});
    if (!events.empty() || issuer.jwks->successes == 1) turn.ask(IdentifyTokens{credential});
  }
  if (events.empty()) return;
  ++issuer.set_changes;
  await_probes(turn, issuer);
  turn.ask(LookForNewSigner{poll.issuer});
}

/// Keeps the summary true until the next one arrives, which in a large fleet takes a moment.
void add_to_summary(TokensHeld& held, const TokenSeen& seen) {
  Time& until = held.held_until[seen.token.key];
  until = std::max(until, seen.token.expires_at.value_or(Time::max()));
  const auto alike = [&](const TokenFacts& other) { return other.same_signer(seen.token); };
  if (seen.current && std::none_of(held.current.begin(), held.current.end(), alike)) held.current.push_back(seen.token);
}

}  // namespace

void await_probes(Turn& turn, IssuerRecord& issuer) {
  issuer.awaited = {issuer.targets.begin(), issuer.targets.end()};
  issuer.awaited_since = turn.now.steady;
  if (!issuer.awaited_until) issuer.awaited_until = turn.now.steady + probe_wait(issuer.watched.poll_interval);
  for (const std::string& target : issuer.targets) turn.ask(ProbeNow{target});
}

void ask_for_endpoint_check(Turn& turn, IssuerRecord& issuer) {
  if (std::exchange(issuer.checking_endpoints, true)) return;
  turn.ask(CheckTokenEndpoints{issuer.watched.name, issuer.jwks_failing()});
}

void handle(Turn& turn, const JwksPolled& poll) {
  using Outcome = JwksPolled::Outcome;
  IssuerRecord* issuer = find_in(turn.state.issuers, poll.issuer);
  if (issuer == nullptr) return;
  note_address(turn, *issuer, poll.discovered_address);
  if (poll.outcome == Outcome::fetched) {
    note_good_poll(turn, *issuer, poll);
  } else if (poll.outcome == Outcome::not_offered && issuer->watched.jwks_address.empty()) {
    issuer->jwks.reset();
  } else {
    // An issuer that has offered a JWKS before, and no longer does, is failing.
    if (!issuer->jwks) issuer->jwks.emplace();
    issuer->jwks->fail(poll.detail, turn.now.wall, poll.scheduled);
  }
  note_reachability(turn, availability_of(poll.issuer), poll.unreachable, poll.detail);
  // A failure is reviewed once the token endpoints have answered too.
  if (!issuer->jwks_failing()) turn.issuers_to_review.insert(poll.issuer);
  if (poll.scheduled) ask_for_endpoint_check(turn, *issuer);
}

// The summary that follows each request brings the review.
void handle(Turn& turn, const TokenRequested& request) {
  using Outcome = TokenRequested::Outcome;
  CredentialRecord* credential = find_in(turn.state.credentials, request.credential);
  if (credential == nullptr) return;
  const Time now = turn.now.wall;
  if (request.outcome == Outcome::unavailable) return credential->mints.fail(request.detail, now, request.counts);
  credential->mints.pass(now);
  if (request.outcome == Outcome::client_rejected) {
    return credential->rejections.fail(request.detail, now, request.counts);
  }
  credential->rejections.pass(now);
  if (request.outcome == Outcome::resource_rejected) {
    return credential->rejected_resources[request.resource].fail(request.detail, now, request.counts);
  }
  credential->rejected_resources.erase(request.resource);
  if (!credential->watched.policy->check_token_endpoint) credential->pings.pass(now);
}

void handle(Turn& turn, const TokenEndpointPinged& ping) {
  CredentialRecord* credential = find_in(turn.state.credentials, ping.credential);
  if (credential == nullptr) return;
  ping.failure ? credential->pings.fail(*ping.failure, turn.now.wall) : credential->pings.pass(turn.now.wall);
}

void handle(Turn& turn, const TokenEndpointsChecked& check) {
  IssuerRecord* issuer = find_in(turn.state.issuers, check.issuer);
  if (issuer == nullptr) return;
  issuer->checking_endpoints = false;
  issuer->endpoints_checked = check.jwks_was_failing && issuer->jwks_failing();
  for (const std::string& name : issuer->watched.credentials) {
    // Such a credential pings only while the JWKS fails, so its last failure must not outlast that.
    CredentialRecord& credential = turn.state.credentials.at(name);
    if (!check.jwks_was_failing && !credential.watched.policy->check_token_endpoint)
      credential.pings.pass(turn.now.wall);
  }
  turn.issuers_to_review.insert(check.issuer);
}

void handle(Turn& turn, const TokenSeen& seen) {
  CredentialRecord* credential = find_in(turn.state.credentials, seen.credential);
  IssuerRecord* issuer = credential == nullptr ? nullptr : find_in(turn.state.issuers, credential->watched.issuer);
  if (issuer == nullptr) return;
  if (credential->held) add_to_summary(*credential->held, seen);
  Ledger& ledger = turn.state.keys[issuer->watched.name].ledger;
  const Timeline first_signing = ledger.record_signing(seen.token);
  note_key_events(turn, *issuer, first_signing);
  if (!seen.replaced || seen.replaced->same_signer(seen.token)) return;

  if (seen.token.key.empty()) issuer->unpublished_polls = 0;
  turn.ask(StopLookingForSigner{issuer->watched.name});
  // Only a key's first token renews the others. If several keys sign in turn, every mint would otherwise cause more.
  if (first_signing.empty() && ledger.status_of(seen.replaced->key, turn.now.wall) != KeyStatus::removed_early) return;
  for (const std::string& name : issuer->watched.credentials) turn.ask(RenewTokens{name, *seen.replaced});
}

void handle(Turn& turn, TokensHeld& held) {
  CredentialRecord* credential = find_in(turn.state.credentials, held.credential);
  if (credential == nullptr) return;
  request_review(turn, Scope::credential, held.credential);
  credential->held = std::move(held);
}

void handle(Turn& turn, const CompromiseMarked& marked) {
  turn.state.compromised = marked.marks;
  for (auto& [name, history] : turn.state.keys) {
    IssuerRecord* issuer = find_in(turn.state.issuers, name);
    if (!history.ledger.set_compromised(marked.marks) || issuer == nullptr) continue;
    await_probes(turn, *issuer);
    turn.issuers_to_review.insert(name);
  }
}

void handle(Turn& turn, const ClockSteppedBack& step) {
  for (auto& history : turn.state.keys) history.second.ledger.shift(step.step);
}

}  // namespace mcpcanary::correlation
