#pragma once

#include "diagnosis/checks/changes.hpp"
#include "diagnosis/checks/state.hpp"
#include "diagnosis/rules/sign_in_rules.hpp"

// The checks. Each group of functions below is one file of this folder. They assess faults, and never see an incident.

namespace mcpcanary::correlation {

/// The handling of one observation or one reload.
struct Turn {
  State& state;
  Time now;
  Instant steady;
  Faults& faults = state.faults;
  Changes changes = {};
  /// Reviews come last, once every target has said what it blames.
  std::set<std::string> issuers_to_review = {};
  std::set<std::string> credentials_to_review = {};
  std::set<std::string> spikes_to_review = {};
  /// For the timelines of the issuers' incidents.
  std::vector<std::pair<std::string, TimelineEntry>> key_events = {};
  std::set<std::string> baselines_to_save = {};

  Moment moment() const { return {now, steady}; }
  void ask(Action action) { changes.actions.push_back(std::move(action)); }
  void save_baseline(const TargetRecord& target) { baselines_to_save.insert(target.name()); }
  /// Sets a member of the target's baseline, which is saved if that is a change.
  template <class Value>
  void set_baseline(const TargetRecord& target, Value& member, const Value& value) {
    if (std::exchange(member, value) != value) save_baseline(target);
  }
};

template <class AnyState>
auto* watched_target(AnyState& state, const std::string& name) {
  auto* target = find_in(state.targets, name);
  return target != nullptr && target->policy ? target : nullptr;
}

/// While a repair is awaited, a token is replaced once it is this old.
inline Duration repair_mint_age(Duration interval) { return interval * 9 / 2; }

// topology.cpp: a reload changes what is watched.
void apply_topology(Turn& turn, Topology topology);
/// Forgets the targets that have long been gone, and the acceptances of keys that have.
void forget_departed(Turn& turn);

// lost_time.cpp: steps of the clock, and breaks in the polls.
/// To call before anything else in a turn.
void note_step_forward(Turn& turn);
/// For a ledger that is about to be watched again.
void note_time_unwatched(Turn& turn, KeyHistory& history);
/// To call for each good poll, before the issuer's record has it.
void note_break_in_polls(Turn& turn, IssuerRecord& issuer, Time poll_began);
void handle(Turn& turn, const ClockSteppedBack& step);

// context.cpp: what is known from before a probe, and what is kept of it.
void complete(const State& state, const TargetRecord& target, Evidence& evidence);
void remember(Turn& turn, TargetRecord& target, Evidence& evidence, const Verdict& verdict, Instant began);
/// The standing fault that explains a target's probes: its own, or the one that they blame.
const Fault* fault_of(const Faults& faults, const TargetRecord& target);

// last_working.cpp: the facts that a failing request is compared with.
void remember_working_request(Turn& turn, TargetRecord& target, const Evidence& evidence);
void note_metadata(Turn& turn, CredentialRecord& credential, const Fields& metadata);
void add_history(const TargetRecord& target, Evidence& evidence);

// targets.cpp: a probe goes to each check that it bears on, and this is what they do with their findings.
void handle(Turn& turn, ProbeFinished& probe);
void handle(Turn& turn, const ProbeSkipped& skipped);
/// Adds what an incident needs to know of the target.
Fault fault_for(const TargetRecord& target, Finding finding);
void note_failure(Turn& turn, const TargetRecord& target, const Subject& check, Fault fault, FailedTry failure = {1});
void note_success(Turn& turn, const TargetRecord& target, const Subject& check, const char* ending = "Recovered");
/// Where any request may fail, or a replica may lack a key, a few failures of one session show nothing.
bool any_request_may_fail(const Faults& faults, const TargetRecord& target);
/// Adds the share to the words, if only some tries fail.
void add_share(Finding& finding, const Persistence& tries);
/// Asks for another probe soon, if any of the target's checks is in doubt.
void follow_up(Turn& turn, const TargetRecord& target, Instant began, bool was_refused);

// probes.cpp: the failures that are a target's own.
/// For the count of refusals that another try has got past.
inline std::uint64_t brief_refusal_way() { return stable_hash(name_of(Cause::intermittent_rejection)); }
/// Whether it should be shown a token at the moment of its mint.
bool wants_new_token(const Faults& faults, const TargetRecord& target);
void check_probe(Turn& turn, TargetRecord& target, Verdict& verdict, Evidence& evidence, Instant began);

// tokens.cpp: the failures that blame a target's issuer or credential.
void check_tokens(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence, Instant began);
void check_trust_in_compromised_keys(Turn& turn, const TargetRecord& target, const Evidence& evidence);
/// Whether the operator's word about a flush is later than any sign that the key was still trusted.
bool flush_counts(const State& state, const KeyRecord& record, Time accepted_at);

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
void note_stranded_users(const Faults& faults, TargetRecord& target, const Evidence& evidence);
void update_health(Turn& turn, TargetRecord& target, bool just_probed = false);

// side_checks.cpp: certificates, enforcement, long sessions and limits on a token's age.
void check_age_limit(Turn& turn, TargetRecord& target, const Verdict& verdict, const Evidence& evidence);
void check_certificate(Turn& turn, const TargetRecord& target, const Validity& certificate);
void handle(Turn& turn, const SessionContinued& continued);
void handle(Turn& turn, const EnforcementChecked& checked);

// lists.cpp: tools that change, replies that clients refuse, and the other lists.
Fault objected_to(const TargetRecord& target, const Subject& check, const std::string& objections);
void check_lists(Turn& turn, TargetRecord& target, const ProbeFinished& probe, const Verdict& verdict);
void handle(Turn& turn, ToolsCompared& compared);
void accept_empty_list(Turn& turn, TargetRecord& target);

// contract.cpp: what a target lists, against what it has promised.
void check_contract(Turn& turn, TargetRecord& target, const ProbeFinished& probe);
/// Makes the fault follow from a breaking change of the item that it is about, if there is one.
void follow_contract(const TargetRecord& target, const std::string& item, Fault& fault);

// steps.cpp: the runs of a target's checks of several steps.
void handle(Turn& turn, const CheckRan& ran);
/// After a probe, which may explain their failures or no longer do so.
void review_step_checks(Turn& turn, const TargetRecord& target);
/// Whether a check of the topic `steps` or `refusal` is still one that the target has.
bool is_configured(const TargetRecord& target, const Subject& check);

// eras.cpp: a server that spoke both eras loses one.
void note_era(Turn& turn, TargetRecord& target, bool modern);
bool is_era_due(const Faults& faults, const TargetRecord& target, bool modern, Time now);
void handle(Turn& turn, const OtherEraTried& tried);

// sign_in.cpp: the walks of a sign-in.
void handle(Turn& turn, SignInWalked& walked);
void set_sign_in_due(const Faults& faults, const TargetRecord& target, Time now, ChecksDue& due);

// traffic.cpp: readings of real traffic make baselines and spikes.
void handle(Turn& turn, TrafficRead& read);
void note_probe_for_spike(Turn& turn, const TargetRecord& target, Instant began);
/// Forgets a baseline and a spike that are about other series, and resumes a spike whose fault was stored.
void set_traffic_source(Turn& turn, TargetRecord& target);
void watch_traffic_after_removal(Turn& turn, IssuerRecord& issuer);

// spikes.cpp: each spike blames the fault that explains it, or is one of its own.
void review_spike(Turn& turn, const std::string& name);
/// The check whose standing fault accounts for a target's refusals, if there is one.
std::optional<Subject> fault_behind_refusals(const Faults& faults, const TargetRecord& target, bool of_keys);

// polls.cpp: polls of a JWKS go into the ledger.
void handle(Turn& turn, const JwksPolled& poll);
void note_key_events(Turn& turn, IssuerRecord& issuer, const Timeline& events);
/// The key changes that led up to now, for the start of a timeline.
Timeline key_background(const IssuerRecord* issuer, Time now);
/// Probes the issuer's targets, and holds back an alert about its keys until they have answered.
void await_probes(Turn& turn, IssuerRecord& issuer);
void note_keys_changed(Turn& turn, IssuerRecord& issuer, const Timeline& events);

// mints.cpp: what the token endpoints answer, and the tokens that they give.
void ask_for_endpoint_check(Turn& turn, IssuerRecord& issuer);
const Endpoint& token_endpoint_of(const IssuerRecord& issuer);
void handle(Turn& turn, const TokenRequested& request);
void handle(Turn& turn, const TokenEndpointPinged& ping);
void handle(Turn& turn, const TokenEndpointsChecked& check);
void handle(Turn& turn, const TokenSeen& seen);
void handle(Turn& turn, const TokenRenewed& renewed);
void handle(Turn& turn, TokensHeld& held);

// files.cpp: the files of the configuration that are not in force.
void check_files(Turn& turn, const std::vector<BrokenFile>& broken);

// controls.cpp: what the operator's commands have said.
void handle(Turn& turn, ControlsRead& controls);

// issuer_status.cpp: what the gates need to know.
/// The gates answer from an issuer's status, in another process, so it is stored whenever it changes.
void update_status(Turn& turn, IssuerRecord& issuer);
/// Tells its credentials how often to mint for the gates, if that has changed.
void ask_for_samples(Turn& turn, const IssuerRecord& issuer);

/// What is wrong with one issuer or credential. Any other fault of the same owner has ended.
struct Review {
  std::vector<Finding> findings;
  /// For a finding that rests on tries, and so may only be suspected. The others are proved.
  std::map<Subject, Persistence> tries;
  /// Not failing enough to report, and not well for long enough to resolve.
  std::set<Subject> undecided;
  /// Why a subject ends, where that is more than "recovered".
  std::map<Subject, std::string> endings;
  /// For an undecided subject whose remedy has been followed: what is left to do.
  std::map<Subject, std::string> remedies;
};

// reviews.cpp runs the reviews of issuer_faults.cpp, credential_faults.cpp and discovery.cpp.
void request_review(Turn& turn, Scope scope, const std::string& owner);
void run_reviews(Turn& turn);
Review review_issuer(const Turn& turn, const IssuerRecord& issuer);
std::string remedy_after_return(const KeyRecord& record, std::string_view refused);
Review review_credential(const Turn& turn, const CredentialRecord& credential);
void review_discovery(const Turn& turn, const IssuerRecord& issuer, Review& review);
void count_poll_for_discovery(Turn& turn, IssuerRecord& issuer);
void handle(Turn& turn, const DiscoveryRead& read);

}  // namespace mcpcanary::correlation
