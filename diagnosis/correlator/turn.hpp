#pragma once

#include "diagnosis/correlator/changes.hpp"
#include "diagnosis/correlator/state.hpp"

// The inside of the correlator. Each group of functions below is one file of this folder.

namespace mcpcanary::correlation {

/// The handling of one observation or one reload.
struct Turn {
  State& state;
  Moment now;
  Changes changes = {};
  /// Reviews come last, once every target has joined and left what it must.
  std::set<std::string> issuers_to_review = {};
  std::set<std::string> credentials_to_review = {};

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

// correlator.cpp
void handle(Turn& turn, const TimePassed& /*nothing*/);

// lost_time.cpp: steps of the clock, and breaks in the polls.
/// To call before anything else in a turn.
void note_step_forward(Turn& turn);
/// For a ledger that is about to be watched again.
void note_time_unwatched(Turn& turn, KeyHistory& history);
/// To call for each good poll, before the issuer's record has it.
void note_break_in_polls(Turn& turn, IssuerRecord& issuer, Time poll_began);
void handle(Turn& turn, const ClockSteppedBack& step);

// topology.cpp: what is watched changes.
void apply_topology(Turn& turn, Topology topology);
void forget_departed(Turn& turn);

// context.cpp: what is known from before a probe, and what is kept of it.
void complete(const State& state, Evidence& evidence);
void remember(Turn& turn, TargetRecord& target, const Evidence& evidence, const Verdict& verdict, Instant began);
/// The open incident that explains a target: its own, its group's or the one that it has joined.
const Incident* incident_of(const State& state, const TargetRecord& target);

// targets.cpp: a probe's failure opens the target's own incident, or joins a shared one.
void handle(Turn& turn, ProbeFinished& probe);
void report_for_target(Turn& turn, const TargetRecord& target, Finding finding,
                       const std::optional<TimelineEntry>& last_healthy = {});
/// Counts a target among those that an incident from before a restart affects.
void rejoin(Turn& turn, TargetRecord& target, const Subject& subject);
void leave_shared_incidents(Turn& turn, TargetRecord& target);

// groups.cpp: targets whose own failures have one source share an incident.
void set_origins(Turn& turn);
/// To call for every probe. Gives whether the target has begun to fail in this way.
bool note_failure_kind(Turn& turn, TargetRecord& target, const Verdict& verdict);
/// Opens or updates the target's own incident or its group's, now or once its neighbours have answered.
void report_own_failure(Turn& turn, TargetRecord& target, const Diagnosis& diagnosis, const Evidence& evidence,
                        bool began_now);
void release_held_failures(Turn& turn, const std::string& name);
/// With `successor`, a group that has no other member goes on under that subject.
void leave_group(Turn& turn, TargetRecord& target, const std::optional<Subject>& successor = {});

// side_checks.cpp: certificates, enforcement and limits on a token's age.
void check_age_limit(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence);
void check_certificate(Turn& turn, const TargetRecord& target, Time expiry);
void handle(Turn& turn, const EnforcementChecked& check);
void end_dropped_checks(Turn& turn, TargetRecord& target);

/// An acknowledgement accepts a change that may have been meant.
void handle(Turn& turn, IncidentsAcknowledged& acknowledged);
inline void save_baseline(Turn& turn, const TargetRecord& target) {
  turn.ask(SaveBaseline{target.policy->name, target.baseline});
}
/// Forgets a baseline that is about another address.
void set_baseline_server(TargetRecord& target);

// lists.cpp: tools that change, tools that clients refuse, and the other lists.
void check_lists(Turn& turn, TargetRecord& target, ProbeFinished& probe, Verdict& verdict);
void accept_empty_list(Turn& turn, TargetRecord& target);

// eras.cpp: a server that spoke both eras loses one.
void note_era(Turn& turn, TargetRecord& target, bool modern);
bool is_era_due(const State& state, const TargetRecord& target, bool modern, Time now);
void handle(Turn& turn, const OtherEraTried& tried);
inline Subject era_subject(const std::string& target, bool modern) {
  return {Scope::target, target, Topic::revision, modern ? "modern" : "legacy"};
}

// sign_in.cpp: the targets whose walks fail at one step of one origin or issuer share an incident.
void handle(Turn& turn, SignInWalked& walked);
void set_sign_in_due(const TargetRecord& target, Time now, ChecksDue& due);
void add_sign_in(const TargetRecord& target, Verdict& verdict);
void leave_sign_in(Turn& turn, TargetRecord& target, const std::string& resolution);
void accept_sign_in_warning(Turn& turn, TargetRecord& target);

// traffic.cpp: readings of real traffic make baselines and spikes.
void handle(Turn& turn, TrafficRead& read);
void note_probe_for_spike(Turn& turn, TargetRecord& target, const Verdict& verdict, Instant began);
/// Forgets a baseline and a spike that are about other series.
void set_traffic_source(Turn& turn, TargetRecord& target);
void resume_spikes(Turn& turn, const Incident& incident);
void watch_traffic_after_removal(Turn& turn, IssuerRecord& issuer);
/// For how long after a key's removal servers may begin to refuse its tokens.
Duration removal_window(const State& state, const std::string& issuer);

// spikes.cpp: each spike joins the incident that explains it, or opens one.
void review_spikes(Turn& turn);
/// The open incident that accounts for a target's refusals, if there is one.
const Incident* incident_behind_refusals(const State& state, const TargetRecord& target, bool of_keys);
/// Keeps an issuer's review from ending a rotation whose users are still refused.
void hold_for_spikes(const Turn& turn, const IssuerRecord& issuer, Review& review);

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

// reviews.cpp: the rules of issuers and credentials open and end their incidents.
void request_review(Turn& turn, Scope scope, const std::string& owner);
void run_reviews(Turn& turn);
/// Whether the rules find this shared fault at present.
bool is_found(const Turn& turn, const Subject& subject);
/// Opens or updates an incident, with the configured severity.
void report(Turn& turn, Finding finding, const std::function<Timeline()>& background);
Severity configured_severity(const State& state, const Finding& finding);
KeyStatus key_status_of(const Ledger& ledger, const IssuerRecord& issuer, const TokenFacts& token, Time now);
Streak token_endpoint_of(const State& state, const IssuerRecord& issuer);
/// The key changes that led up to now, for the start of a timeline.
Timeline key_background(const State& state, const std::string& issuer, Time now);

// issuer_status.cpp: what the gates need to know.
/// The gates answer from an issuer's status, in another process, so it is stored whenever it changes.
void update_status(Turn& turn, IssuerRecord& issuer);
/// Tells its credentials how often to mint for the gates, if that has changed.
void ask_for_samples(Turn& turn, const IssuerRecord& issuer);

// connectivity.cpp: when everything is unreachable, the fault is the monitor's.
void set_peers(Turn& turn, const std::map<Subject, std::string>& hosts);
void note_reachability(Turn& turn, const Subject& peer, bool unreachable, const std::string& detail);
bool connectivity_lost(const State& state);
/// Opens the one incident, in place of those that the same loss has opened.
void report_lost_connectivity(Turn& turn);

}  // namespace mcpcanary::correlation
