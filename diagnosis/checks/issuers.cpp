#include "diagnosis/checks/turn.hpp"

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
    turn.key_events.emplace_back(name, event);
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

void note_keys_changed(Turn& turn, IssuerRecord& issuer, const Timeline& events) {
  note_key_events(turn, issuer, events);
  issuer.keys_changed_at = turn.now.wall;
  await_probes(turn, issuer);
}

void note_copy(Turn& turn, IssuerRecord& issuer, const JwksPolled& poll) {
  IssuerStatus& status = turn.state.keys[poll.issuer].status;
  const Time made_at = poll.began - poll.age;
  issuer.copy_age = poll.age;
  status.keys_known_at = poll.age == 0s ? made_at : std::max(status.keys_known_at, made_at);
  // A cache that does not state its limit shows it by the ages that it reaches.
  issuer.oldest_copy = std::max(issuer.oldest_copy, poll.age);
  status.cache_life = poll.cache_life > 0s ? std::max(poll.cache_life, poll.age) : issuer.oldest_copy;
  if (poll.age == 0s || made_at >= issuer.unpublished_since) {
    issuer.unpublished_polls = std::min(issuer.unpublished_polls + 1, 1'000'000);
  }
}

Timeline note_fetches(Turn& turn, IssuerRecord& issuer, const JwksPolled& poll) {
  if (poll.fetches.empty()) return {};
  KeyHistory& history = turn.state.keys[poll.issuer];
  const Time known_at = history.status.keys_known_at;
  note_copy(turn, issuer, poll);
  std::set<std::string> never_accepted;
  for (const auto& [key, targets] : issuer.refusing) {
    if (!targets.empty() && !history.accepted_by.contains_key(key)) never_accepted.insert(key);
  }
  Timeline events = history.ledger.observe(poll.fetches, turn.now.wall, never_accepted, known_at);
  // A key that is withdrawn and published again gets a new chance.
  std::erase_if(issuer.refusing, [&](const auto& entry) {
    const KeyRecord* record = history.ledger.find(entry.first);
    return record == nullptr || record->removed_at;
  });
  return events;
}

/// After a change of keys. One that comes and goes would start a new search each time, and use up the budget.
bool may_have_new_signer(const Ledger& ledger, Time now) {
  return std::none_of(ledger.records().begin(), ledger.records().end(), [&](const KeyRecord& record) {
    const bool changed = record.removed_at == now || record.returned_at == now;
    return record.relapsed || (changed && !record.last_signing && record.returns > 1);
  });
}

void note_good_poll(Turn& turn, IssuerRecord& issuer, const JwksPolled& poll) {
  note_break_in_polls(turn, issuer, poll.began);
  const bool was_failing = issuer.jwks_failing();
  if (!issuer.jwks) issuer.jwks.emplace();
  issuer.jwks->tries.pass(issuer.cadence, turn.now.steady);
  const bool first_of_run = !std::exchange(issuer.polled_at, poll.began);
  if (was_failing) issuer.keys_changed_at = turn.now.wall;
  if (poll.survey) issuer.surveyed_at = poll.began;
  issuer.fetches += poll.fetches.size();
  issuer.endpoints_checked = false;
  const Timeline events = note_fetches(turn, issuer, poll);
  const Ledger& ledger = ledger_of(turn.state.keys, poll.issuer);
  if (const auto since = ledger.watched_since(); since && first_of_run) {
    turn.ask(LogKeyEvent{poll.issuer, fmt::format("Its keys have been watched since {}. Nothing is known of a key or a "
                                                  "token from before then",
                                                  date_and_time(*since))});
  }
  for (const std::string& credential : issuer.watched.credentials) {
    if (was_failing) turn.ask(RetryMints{credential});
    if (!events.empty() || was_failing || first_of_run) turn.ask(IdentifyTokens{credential});
  }
  const auto awaits_first_token = [&](const KeyRecord& record) {
    return !record.present_at_start && !record.last_signing && !record.removed_at &&
           turn.now.wall - record.first_published < 1h;
  };
  // A restart may have cut the search short.
  if (first_of_run && events.empty() &&
      std::any_of(ledger.records().begin(), ledger.records().end(), awaits_first_token))
    turn.ask(LookForNewSigner{poll.issuer});
  if (events.empty()) return;
  ++issuer.set_changes;
  note_keys_changed(turn, issuer, events);
  if (may_have_new_signer(ledger, turn.now.wall)) turn.ask(LookForNewSigner{poll.issuer});
}

const Cadence& cadence_of(const State& state, const CredentialRecord& credential) {
  const IssuerRecord* issuer = find_in(state.issuers, credential.watched.issuer);
  return issuer == nullptr ? state.defaults : issuer->cadence;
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

void presume_removed(Turn& turn, IssuerRecord& issuer, const std::string& key_id) {
  KeyHistory& history = turn.state.keys[issuer.watched.name];
  history.status.keys_known_at = turn.now.wall;
  note_keys_changed(turn, issuer, history.ledger.presume_removed(key_id, turn.now.wall));
}

void ask_for_endpoint_check(Turn& turn, IssuerRecord& issuer) {
  if (std::exchange(issuer.checking_endpoints, true)) return;
  // An issuer that answers 429 is alive, and has asked for fewer requests.
  const bool jwks_in_doubt = issuer.jwks && issuer.jwks->unsound() && !issuer.throttled;
  const auto in_doubt = [&](const std::string& name) {
    const CredentialRecord& credential = turn.state.credentials.at(name);
    return credential.mints.tries.troubled() || credential.pings.tries.failing() ||
           credential.pings.tries.wants_tries();
  };
  turn.ask(CheckTokenEndpoints{issuer.watched.name,
                               jwks_in_doubt || std::ranges::any_of(issuer.watched.credentials, in_doubt)});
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
    issuer->jwks->fail(poll.detail, issuer->cadence, turn.now);
    issuer->unreachable = poll.unreachable;
    note_peer(turn.state, issuer->peer, poll.peer, true);
  }
  issuer->throttled = poll.throttled;
  if (poll.skipped) {
    turn.issuers_to_review.insert(poll.issuer);
    return;
  }
  // A failure is reviewed once the token endpoints have answered too.
  if (!issuer->jwks_failing()) turn.issuers_to_review.insert(poll.issuer);
  if (!poll.scheduled) return;
  ask_for_endpoint_check(turn, *issuer);
  count_poll_for_discovery(turn, *issuer);
}

// The summary that follows each request brings the review.
void handle(Turn& turn, const TokenRequested& request) {
  using Outcome = TokenRequested::Outcome;
  CredentialRecord* credential = find_in(turn.state.credentials, request.credential);
  if (credential == nullptr) return;
  const Cadence& cadence = cadence_of(turn.state, *credential);
  const auto fail = [&](Endpoint& endpoint) {
    if (request.counts || !endpoint.tries.failing()) endpoint.fail(request.detail, cadence, turn.now);
  };
  if (request.outcome == Outcome::unavailable) return fail(credential->mints);
  // Mints are too dear to repeat for certainty, so one that works ends their run. The pings show a partial failure.
  credential->mints = {};
  if (request.outcome == Outcome::client_rejected) return fail(credential->rejections);
  credential->rejections = {};
  if (request.outcome == Outcome::resource_rejected) return fail(credential->rejected_resources[request.resource]);
  credential->rejected_resources.erase(request.resource);
}

void handle(Turn& turn, const TokenEndpointPinged& ping) {
  CredentialRecord* credential = find_in(turn.state.credentials, ping.credential);
  if (credential == nullptr) return;
  const Cadence& cadence = cadence_of(turn.state, *credential);
  // Two mints that failed are not in a row if the endpoint has come back between them.
  if (!ping.failure && credential->pings.tries.failing()) credential->mints.tries.interrupt();
  ping.failure ? credential->pings.fail(*ping.failure, cadence, turn.now)
               : credential->pings.tries.pass(cadence, turn.now.steady);
}

void handle(Turn& turn, const TokenEndpointsChecked& check) {
  IssuerRecord* issuer = find_in(turn.state.issuers, check.issuer);
  if (issuer == nullptr) return;
  issuer->checking_endpoints = false;
  issuer->endpoints_checked = check.pinged_all && issuer->jwks_failing();
  turn.issuers_to_review.insert(check.issuer);
}

void handle(Turn& turn, const TokenSeen& seen) {
  CredentialRecord* credential = find_in(turn.state.credentials, seen.credential);
  IssuerRecord* issuer = credential == nullptr ? nullptr : find_in(turn.state.issuers, credential->watched.issuer);
  if (issuer == nullptr) return;
  if (seen.current && seen.token.expires_at) credential->lifetime = seen.token.lifetime();
  if (credential->held) add_to_summary(*credential->held, seen);
  Ledger& ledger = turn.state.keys[issuer->watched.name].ledger;
  const bool minted = seen.arrived && credential->watched.kind.minted;
  if (minted) credential->overlap.note_mint(seen.token, turn.now.wall);
  const Timeline first_signing = ledger.record_signing(seen.token, minted ? seen.replaced : std::nullopt);
  note_key_events(turn, *issuer, first_signing);
  if (!seen.replaced || seen.replaced->same_signer(seen.token)) return;

  if (seen.token.key.empty()) {
    issuer->unpublished_polls = 0;
    issuer->unpublished_since = turn.now.wall;
  }
  turn.ask(StopLookingForSigner{seen.credential});
  // Only a key's first token renews the others. If several keys sign in turn, every mint would otherwise cause more.
  const KeyStatus earlier = key_status_of(ledger, *issuer, *seen.replaced, turn.now.wall);
  if (first_signing.empty() && earlier != KeyStatus::removed_early && earlier != KeyStatus::unpublished) return;
  for (const std::string& name : issuer->watched.credentials) turn.ask(RenewTokens{name, *seen.replaced});
}

// Some faults show only in a token's first seconds.
void handle(Turn& turn, const TokenRenewed& renewed) {
  constexpr int most_in_an_interval = 12;
  constexpr int intervals_apart = 4;
  CredentialRecord* credential = find_in(turn.state.credentials, renewed.credential);
  if (credential == nullptr) return;
  if (turn.now.steady >= credential->presentations_until) {
    credential->presentations = 0;
    credential->presentations_until = turn.now.steady + turn.state.defaults.interval;
  }
  for (const std::string& name : renewed.targets) {
    TargetRecord* target = watched_target(turn.state, name);
    if (target == nullptr) continue;
    const bool due = renewed.new_signer || turn.now.steady >= target->next_presentation;
    if (!wants_new_token(turn.state, *target) && (!due || credential->presentations++ >= most_in_an_interval)) continue;
    target->next_presentation = turn.now.steady + intervals_apart * target->policy->cadence.interval;
    turn.ask(ProbeNow{name});
  }
}

void handle(Turn& turn, const SamplesRequested& requested) {
  for (const auto& [name, time] : requested.times) {
    if (std::exchange(turn.state.sample_requests[name], time) != time) turn.issuers_to_review.insert(name);
  }
}

void handle(Turn& turn, TokensHeld& held) {
  CredentialRecord* credential = find_in(turn.state.credentials, held.credential);
  if (credential == nullptr) return;
  request_review(turn, Scope::credential, held.credential);
  credential->held = std::move(held);
}

void handle(Turn& turn, const CompromiseMarked& marked) {
  turn.state.compromised = marked.marks;
  const bool flushed = std::exchange(turn.state.flushed, marked.flushed) != marked.flushed;
  for (auto& [name, history] : turn.state.keys) {
    IssuerRecord* issuer = find_in(turn.state.issuers, name);
    if (flushed) turn.issuers_to_review.insert(name);
    if (!history.ledger.set_compromised(marked.marks) || issuer == nullptr) continue;
    await_probes(turn, *issuer);
    turn.issuers_to_review.insert(name);
  }
}

}  // namespace mcpcanary::correlation
