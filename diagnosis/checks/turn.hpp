#pragma once

#include "base/text.hpp"
#include "diagnosis/checks/changes.hpp"
#include "diagnosis/checks/state.hpp"

// The checks. Each group of functions below is one file of this folder. They assess faults, and never see an incident.

namespace mcpcanary::correlation {

/// The handling of one observation or one reload.
struct Turn {
  State& state;
  Moment now;
  Changes changes = {};
  /// Reviews come last, once every target has said what it blames.
  std::set<std::string> issuers_to_review = {};
  std::set<std::string> credentials_to_review = {};
  std::set<std::string> spikes_to_review = {};
  /// For the timelines of the issuers' incidents.
  std::vector<std::pair<std::string, TimelineEntry>> key_events = {};
  std::set<std::string> baselines_to_save = {};

  void ask(Action action) { changes.actions.push_back(std::move(action)); }
};

template <class Map>
auto* find_in(Map& map, const std::string& name) {
  const auto found = map.find(name);
  return found == map.end() ? nullptr : &found->second;
}

inline Subject target_subject(const std::string& name, Topic topic = Topic::health) {
  return {Scope::target, name, topic};
}

inline bool has_several_tokens(const CredentialRecord& credential) {
  return credential.held && credential.held->slots > 1;
}
inline bool revokes_own_tokens(const CredentialRecord& credential) {
  return has_several_tokens(credential) && credential.overlap.revokes();
}

/// While a repair is awaited, a token is replaced once it is this old.
inline Duration repair_mint_age(Duration interval) { return interval * 9 / 2; }

inline Subject availability_of(const std::string& issuer) { return {Scope::issuer, issuer, Topic::availability}; }

inline TargetRecord* watched_target(State& state, const std::string& name) {
  TargetRecord* target = find_in(state.targets, name);
  return target != nullptr && target->policy ? target : nullptr;
}

inline void save_baseline(Turn& turn, const TargetRecord& target) {
  turn.baselines_to_save.insert(target.policy->name);
}

// correlator/correlator.cpp
void handle(Turn& turn, const TimePassed& /*nothing*/);
void handle(Turn& turn, const IncidentsAcknowledged& acknowledged);

// lost_time.cpp: steps of the clock, and breaks in the polls.
/// To call before anything else in a turn.
void note_step_forward(Turn& turn);
/// For a ledger that is about to be watched again.
void note_time_unwatched(Turn& turn, KeyHistory& history);
/// To call for each good poll, before the issuer's record has it.
void note_break_in_polls(Turn& turn, IssuerRecord& issuer, Time poll_began);
void handle(Turn& turn, const ClockSteppedBack& step);

// context.cpp: what is known from before a probe, and what is kept of it.
void complete(const State& state, Evidence& evidence);
void remember(Turn& turn, TargetRecord& target, const Evidence& evidence, const Verdict& verdict, Instant began);
/// The standing fault that explains a target's probes: its own, or the one that they blame.
const Fault* fault_of(const State& state, const std::string& target);

// assessments.cpp: what every check of a target does with its finding.
/// Adds what an incident needs to know of the target.
Fault fault_for(const TargetRecord& target, Finding finding);

void note_failure(Turn& turn, const TargetRecord& target, const Subject& check, const FailedTry& failure, Fault fault);
void note_success(Turn& turn, const TargetRecord& target, const Subject& check,
                  const std::string& ending = "Recovered");
void note_proof(Turn& turn, const TargetRecord& target, Finding finding);
/// Adds the share to the words, if only some tries fail.
void add_share(Finding& finding, const Persistence& tries);
/// Asks for another probe soon, if any of the target's checks is in doubt.
void follow_up(Turn& turn, const TargetRecord& target, Instant began, bool was_refused);

// targets.cpp: a probe goes to each check that it bears on.
void handle(Turn& turn, ProbeFinished& probe);
void handle(Turn& turn, const ProbeSkipped& skipped);

// probes.cpp: the failures that are a target's own.
/// For the count of refusals that another try has got past.
std::uint64_t brief_refusal_way();
/// Whether it should be shown a token at the moment of its mint.
bool wants_new_token(const State& state, const TargetRecord& target);
void check_probe(Turn& turn, TargetRecord& target, Verdict& verdict, Evidence& evidence, Instant began);

// tokens.cpp: the failures that blame a target's issuer or credential.
void check_tokens(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence, Instant began);
void check_trust_in_compromised_keys(Turn& turn, const TargetRecord& target, const Evidence& evidence);

// neighbours.cpp: the things that targets and issuers have in common.
std::vector<Dependency> dependencies_of(const Url& url, const Peer& peer, bool unreachable);
/// A refused connection, a reset and a timeout may all come from one dead host.
inline std::uint64_t likeness_of_no_reply() { return stable_hash("no reply"); }
void note_peer(State& state, Peer& known, const Peer& seen, bool answered);
/// Null for a thing that has fewer than two.
const Dependents* dependents_of(State& state, const Dependency& thing, Instant now);
/// Probes a few of the others that depend on what a suspected fault does.
void ask_neighbours(Turn& turn, const Subject& check);
void note_answer(State& state, const std::string& target);
void end_overdue_inquiries(Turn& turn);
void handle(Turn& turn, const OtherPeersTried& tried);

// health.cpp: how each target's users fare.
void note_stranded_users(const State& state, TargetRecord& target, const Evidence& evidence);
void update_health(Turn& turn, TargetRecord& target, bool just_probed = false);

// side_checks.cpp: certificates, enforcement and limits on a token's age.
void check_age_limit(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence);
void check_certificate(Turn& turn, const TargetRecord& target, Time expiry);
void handle(Turn& turn, const EnforcementChecked& check);
void end_dropped_checks(Turn& turn, TargetRecord& target);
/// An acknowledgement accepts a change that may have been meant.
void accept_change(Turn& turn, const Subject& check);

inline Subject enforcement_subject(const std::string& target, bool of_forgeries) {
  return {Scope::target, target, Topic::auth, of_forgeries ? "" : "anonymous"};
}

// lists.cpp: tools that change, tools that clients refuse, and the other lists.
void check_lists(Turn& turn, TargetRecord& target, ProbeFinished& probe, const Verdict& verdict);
void accept_empty_list(Turn& turn, TargetRecord& target);

// eras.cpp: a server that spoke both eras loses one.
void note_era(Turn& turn, TargetRecord& target, bool modern);
bool is_era_due(const State& state, const TargetRecord& target, bool modern, Time now);
void handle(Turn& turn, const OtherEraTried& tried);
inline Subject era_subject(const std::string& target, bool modern) {
  return {Scope::target, target, Topic::revision, modern ? "modern" : "legacy"};
}

// sign_in.cpp: the walks of a sign-in.
void handle(Turn& turn, SignInWalked& walked);
void set_sign_in_due(const State& state, const TargetRecord& target, Time now, ChecksDue& due);
void accept_sign_in_warning(Turn& turn, TargetRecord& target);

/// A step that stops users and one that only breaks a rule are checked apart.
inline Subject sign_in_subject(const std::string& target, SignInOutcome outcome) {
  return {Scope::target, target, Topic::sign_in, name_of(outcome)};
}

// traffic.cpp: readings of real traffic make baselines and spikes.
void handle(Turn& turn, TrafficRead& read);
void note_probe_for_spike(Turn& turn, const TargetRecord& target, Instant began);
/// Forgets a baseline and a spike that are about other series, and resumes a spike whose fault was stored.
void set_traffic_source(Turn& turn, TargetRecord& target);
void watch_traffic_after_removal(Turn& turn, IssuerRecord& issuer);
/// For how long after a key's removal servers may begin to refuse its tokens.
Duration removal_window(const State& state, const std::string& issuer);

// spikes.cpp: each spike blames the fault that explains it, or is one of its own.
void review_spike(Turn& turn, const std::string& target);
void review_spikes(Turn& turn);
/// The check whose standing fault accounts for a target's refusals, if there is one.
std::optional<Subject> fault_behind_refusals(const State& state, const TargetRecord& target, bool of_keys);

// discovery.cpp: an issuer's metadata is read again.
void count_poll_for_discovery(Turn& turn, IssuerRecord& issuer);
void handle(Turn& turn, const DiscoveryRead& read);
void review_discovery(const State& state, const IssuerRecord& issuer, const IssuerEvidence& evidence, Review& review);

// issuers.cpp: polls, mints and tokens go into the ledger and the records.
void handle(Turn& turn, const JwksPolled& poll);
void handle(Turn& turn, const TokenRequested& request);
void handle(Turn& turn, const TokenEndpointPinged& ping);
void handle(Turn& turn, const TokenEndpointsChecked& check);
void handle(Turn& turn, const TokenSeen& seen);
void handle(Turn& turn, const TokenRenewed& renewed);
void handle(Turn& turn, TokensHeld& held);
void handle(Turn& turn, const SamplesRequested& requested);
void handle(Turn& turn, const CompromiseMarked& marked);
/// Probes the issuer's targets, and holds back an alert about its keys until they have answered.
void await_probes(Turn& turn, IssuerRecord& issuer);
/// For a key that a server has dropped, while the monitor gets only an older copy of the JWKS.
void presume_removed(Turn& turn, IssuerRecord& issuer, const std::string& key_id);
void ask_for_endpoint_check(Turn& turn, IssuerRecord& issuer);

// reviews.cpp: the rules of issuers and credentials assess their faults.
void request_review(Turn& turn, Scope scope, const std::string& owner);
void run_reviews(Turn& turn);
KeyStatus key_status_of(const Ledger& ledger, const IssuerRecord& issuer, const TokenFacts& token, Time now);
const Endpoint& token_endpoint_of(const State& state, const IssuerRecord& issuer);
/// The key changes that led up to now, for the start of a timeline.
Timeline key_background(const State& state, const std::string& issuer, Time now);

// issuer_status.cpp: what the gates need to know.
/// The gates answer from an issuer's status, in another process, so it is stored whenever it changes.
void update_status(Turn& turn, IssuerRecord& issuer);
/// Tells its credentials how often to mint for the gates, if that has changed.
void ask_for_samples(Turn& turn, const IssuerRecord& issuer);

}  // namespace mcpcanary::correlation
