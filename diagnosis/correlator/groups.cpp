#include "base/text.hpp"
#include "diagnosis/correlator/turn.hpp"

namespace mcpcanary::correlation {
namespace {

constexpr std::size_t least_of_an_origin = 3;
constexpr std::size_t neighbours_asked = 8;
constexpr Duration longest_hold = 20s;

/// What a group's incident says before its first member's own words, and in place of that member's remedy.
struct GroupFault {
  Subject subject;
  std::string what;
  std::string remedy;
};

/// What a silent refusal is called when nothing shows its cause.
bool is_unnamed(Cause cause) { return cause == Cause::verifier_failure || cause == Cause::auth_rejected; }

OriginRecord* origin_of(State& state, const TargetRecord& target) {
  return find_in(state.origins, target.policy->url.origin);
}

std::optional<GroupFault> fault_of_origin(State& state, const TargetRecord& target, const Finding& own) {
  OriginRecord* origin = origin_of(state, target);
  if (origin == nullptr || !target.failing) return std::nullopt;
  const std::size_t alike = origin->failing[*target.failing].size();
  if (alike < least_of_an_origin || 2 * alike <= origin->targets.size()) return std::nullopt;
  const std::string& name = target.policy->url.origin;
  return GroupFault{{Scope::origin, name, Topic::group},
                    fmt::format("{} of the {} targets at {} fail alike.", alike, origin->targets.size(), name),
                    fmt::format("Start with the gateway, proxy or host that they share. {}", own.remedy)};
}

/// The most that can have passed between a key's publication and its first token, if that is too little.
std::optional<Duration> short_lead(const KeyHistory& keys, const Trial& trial) {
  const KeyRecord* record = trial.token ? keys.ledger.find(trial.token->key) : nullptr;
  if (record == nullptr || !record->absent_at || !record->first_signing) return std::nullopt;
  const Duration lead =
      std::chrono::ceil<std::chrono::seconds>(std::max<Duration>(*record->first_signing - *record->absent_at, 1s));
  return lead < keys.status.min_prepublish ? std::optional(lead) : std::nullopt;
}

/// Only for what the monitor has seen the issuer do. That many targets fail is no proof.
std::optional<GroupFault> fault_of_issuer(const State& state, const Diagnosis& diagnosis, const Evidence& evidence) {
  const IssuerRecord* issuer = find_in(state.issuers, evidence.issuer);
  if (issuer == nullptr || issuer->targets.size() < 2) return std::nullopt;
  const Cause cause = diagnosis.cause;
  const Trial& trial = diagnosis.trial;
  const auto subject = [&](const char* fault) { return Subject{Scope::issuer, evidence.issuer, Topic::group, fault}; };
  if (evidence.introspection_failure && (cause == Cause::verifier_failure || cause == Cause::http_error)) {
    return GroupFault{subject("introspection"),
                      fmt::format("The introspection endpoint of {} fails, so servers that ask it cannot check tokens.",
                                  evidence.issuer),
                      "Restore the issuer's introspection endpoint, or check its provider's status page."};
  }
  const Incident* changed = state.incidents.find(subject("claims"));
  const bool alike = changed != nullptr ? changed->finding.cause == cause
                                        : cause == Cause::claims_mismatch || cause == Cause::insufficient_scope;
  // Which claims a target accepted is not stored, so after a restart the open incident stands in for that.
  const bool may_have_changed = changed != nullptr && state.targets.at(evidence.target).accepted_claims == 0;
  if ((trial.claims_changed && alike) || (may_have_changed && (alike || is_unnamed(cause)))) {
    return GroupFault{subject("claims"),
                      fmt::format("The issuer {} has changed the claims of its tokens.", evidence.issuer),
                      "Undo the change at the issuer, or make the servers accept the new claims beside the old."};
  }
  if (cause != Cause::stale_jwks_cache) return std::nullopt;
  const auto lead = short_lead(state.keys.at(evidence.issuer), trial);
  if (!lead) return std::nullopt;
  return GroupFault{
      subject("prepublication"),
      fmt::format("The issuer {} signed with a new key within {} of publishing it, before servers had fetched it.",
                  evidence.issuer, in_words(*lead)),
      "Flush the servers' JWKS caches, or sign with the previous key until they have expired. Next time, "
      "wait for `mcpcanary keys can-sign`."};
}

void join_group(Turn& turn, TargetRecord& target, const GroupFault& fault, OwnFailure failure) {
  OpenIncidents& incidents = turn.state.incidents;
  const std::string& name = target.policy->name;
  const Time now = turn.now.wall;
  Finding finding = std::move(failure.finding);
  finding.severity = configured_severity(turn.state, finding);
  const Member member{finding.cause, finding.severity, finding.issuer, target.policy->labels};
  const Incident* open = incidents.find(fault.subject);
  // The members of an issuer's group may fail in different ways, and that is no news.
  if (open != nullptr && (fault.subject.scope == Scope::issuer || finding.cause == open->finding.cause)) {
    finding = open->finding;
    finding.severity = member.severity;
  } else {
    finding.subject = fault.subject;
    finding.summary = fault.what + " " + finding.summary;
    finding.remedy = fault.remedy;
    finding.wording_key = "group";
    finding.deadline.reset();
    finding.check_interval = target.policy->cadence.interval;
  }
  const bool opens = open == nullptr;
  incidents.report(std::move(finding), now, [&] {
    Timeline timeline = concerns_tokens(member.cause) ? key_background(turn.state, target.issuer, now) : Timeline();
    if (failure.last_healthy) timeline.push_back(*failure.last_healthy);
    return timeline;
  });
  if (target.group != fault.subject) leave_group(turn, target, fault.subject);
  target.group = fault.subject;
  target.apart_since.reset();
  incidents.set_member(fault.subject, name, member);
  incidents.add_target(fault.subject, name, now);
  incidents.hand_over(target_subject(name), fault.subject, now);
  if (!opens || fault.subject.scope != Scope::origin) return;
  // The others become members as each reaches its own failure_threshold.
  for (const std::string& other : origin_of(turn.state, target)->failing[*target.failing])
    incidents.add_target(fault.subject, other, now);
}

/// Whether a member keeps its place for now, though the group's fault no longer shows for it.
bool stays_in_group(Turn& turn, TargetRecord& target, Cause cause) {
  const Incident* group = target.group ? turn.state.incidents.find(*target.group) : nullptr;
  if (group == nullptr) return false;
  const Cause earlier = group->members.at(target.policy->name).cause;
  // What the issuer did to its tokens can be seen only as it happens.
  if (target.group->scope == Scope::issuer && earlier != Cause::verifier_failure && earlier != Cause::http_error) {
    return cause == earlier || (is_unnamed(cause) && target.accepted_claims == 0);
  }
  // A repair in the middle of an experiment leaves a refusal without its explanation.
  if (cause != earlier && !(is_unnamed(cause) && is_unnamed(earlier))) return false;
  target.apart_since = target.apart_since.value_or(turn.now.steady);
  return turn.now.steady - *target.apart_since < target.policy->cadence.interval * 5 / 2;
}

void report_alone_or_by_origin(Turn& turn, TargetRecord& target, OwnFailure failure) {
  if (const auto fault = fault_of_origin(turn.state, target, failure.finding))
    return join_group(turn, target, *fault, std::move(failure));
  if (stays_in_group(turn, target, failure.finding.cause)) return;
  leave_group(turn, target, failure.finding.subject);
  report_for_target(turn, target, std::move(failure.finding), failure.last_healthy);
}

void ask_neighbours(Turn& turn, OriginRecord& origin) {
  if (origin.held.empty()) {
    origin.deadline = turn.now.steady + longest_hold;
    origin.next_to_ask = 0;
  }
  for (std::size_t asked = 0; asked < neighbours_asked && origin.next_to_ask < origin.targets.size();) {
    const std::string& name = origin.targets[origin.next_to_ask++];
    if (turn.state.targets.at(name).failing) continue;
    ++asked;
    origin.asked.insert(name);
    turn.ask(ProbeNow{name});
  }
}

}  // namespace

void set_origins(Turn& turn) {
  State& state = turn.state;
  auto earlier = std::exchange(state.origins, {});
  for (const auto& [name, target] : state.targets) {
    if (!target.policy) continue;
    OriginRecord& origin = state.origins[target.policy->url.origin];
    origin.targets.push_back(name);
    if (target.failing) origin.failing[*target.failing].insert(name);
  }
  std::erase_if(state.origins, [](const auto& origin) { return origin.second.targets.size() < least_of_an_origin; });
  // A failure that is held for an origin which has changed is reported after its next probe.
  for (auto& [name, origin] : state.origins) {
    OriginRecord* known = find_in(earlier, name);
    if (known == nullptr || known->targets != origin.targets) continue;
    known->failing = std::move(origin.failing);
    origin = std::move(*known);
  }
}

bool note_failure_kind(Turn& turn, TargetRecord& target, const Verdict& verdict) {
  std::optional<FailureKind> kind;
  if (verdict.own) {
    const Cause cause = verdict.own->cause;
    kind = FailureKind{name_of(cause), cause == Cause::http_error ? verdict.own->trial.first().status / 100 : 0};
  } else if (target.failing && target.history.fault_may_hide()) {
    kind = target.failing;
  }
  const auto earlier = std::exchange(target.failing, kind);
  if (OriginRecord* origin = origin_of(turn.state, target)) {
    const std::string& name = target.policy->name;
    origin->asked.erase(name);
    if (earlier != kind) origin->held.erase(name);
    if (earlier) origin->failing[*earlier].erase(name);
    if (kind) origin->failing[*kind].insert(name);
  }
  return kind && earlier != kind;
}

void report_own_failure(Turn& turn, TargetRecord& target, const Diagnosis& diagnosis, const Evidence& evidence,
                        bool began_now) {
  OwnFailure failure{describe_failure(diagnosis, evidence), last_healthy_entry(evidence)};
  const auto& refused = diagnosis.trial.token;
  const auto& leading = evidence.leading().token;
  if (refused && leading && !refused->same_signer(leading) && evidence.leading().ever(&Answer::accepted) &&
      diagnosis.cause != Cause::intermittent_rejection) {
    // Users may hold tokens of the witness's key that outlast the witness.
    const Incident* open = turn.state.incidents.find(failure.finding.subject);
    const bool known = open != nullptr && open->finding.deadline && open->finding.kid == failure.finding.kid;
    failure.finding.deadline = known ? open->finding.deadline : leading->obtained_at + refused->lifetime();
  }
  if (const auto fault = fault_of_issuer(turn.state, diagnosis, evidence))
    return join_group(turn, target, *fault, std::move(failure));

  OriginRecord* origin = origin_of(turn.state, target);
  const bool undecided = origin != nullptr && (began_now || origin->held.contains(evidence.target)) &&
                         !fault_of_origin(turn.state, target, failure.finding);
  if (!undecided) return report_alone_or_by_origin(turn, target, std::move(failure));
  if (began_now) ask_neighbours(turn, *origin);
  origin->held[evidence.target] = std::move(failure);
}

void release_held_failures(Turn& turn, const std::string& name) {
  OriginRecord* origin = find_in(turn.state.origins, name);
  if (origin == nullptr || origin->held.empty()) return;
  const bool grouped = turn.state.incidents.find({Scope::origin, name, Topic::group}) != nullptr;
  if (!grouped && !origin->asked.empty() && turn.now.steady < origin->deadline) return;
  origin->asked.clear();
  for (auto& [target, failure] : std::exchange(origin->held, {})) {
    report_alone_or_by_origin(turn, turn.state.targets.at(target), std::move(failure));
  }
}

void leave_group(Turn& turn, TargetRecord& target, const std::optional<Subject>& successor) {
  const auto group = std::exchange(target.group, std::nullopt);
  OpenIncidents& incidents = turn.state.incidents;
  target.apart_since.reset();
  if (!group || incidents.find(*group) == nullptr) return;
  incidents.set_member(*group, target.policy->name, std::nullopt);
  if (!incidents.find(*group)->members.empty()) return;
  successor ? incidents.hand_over(*group, *successor, turn.now.wall)
            : incidents.recover(*group, "Recovered", turn.now.wall);
}

}  // namespace mcpcanary::correlation
