#include "diagnosis/checks/turn.hpp"

// docs/reports.md explains how the availability is estimated.
namespace mcpcanary::correlation {
namespace {

/// Where nothing shows how many users a fault concerns.
constexpr double share_of_new_users = 0.1;
constexpr double share_of_some_users = 0.5;

struct Survey {
  std::array<Served, 3> users{};
  /// By `Users`: the share of all requests that fail for that reason.
  std::array<double, 3> lost{};
  std::optional<std::pair<Cause, std::string>> why;
  bool blind = false;
  bool partial = false;

  /// `share` of the requests of these users fail, and they send `weight` of all requests.
  void add(Users kind, double share, double weight) {
    const auto index = static_cast<std::size_t>(kind);
    users.at(index) = std::max(users.at(index), share < 1 ? Served::in_part : Served::not_at_all);
    lost.at(index) = std::max(lost.at(index), share * weight);
  }
};

double share_of_lifetime(Duration part, Duration lifetime, double least) {
  return std::clamp(in_seconds(part) / in_seconds(std::max<Duration>(lifetime, 1s)), least, 1.0);
}

double share_of_signed_in(const State& state, const TargetRecord& target, const Subject& check, const Fault& fault) {
  if (has(std::array{Topic::session, Topic::steps, Topic::contract}, check.topic)) return share_of_some_users;
  if (check.topic != Topic::traffic) return fault.finding.severity == Severity::warning ? share_of_some_users : 1;
  const SpikeRecord* spike = find_in(state.spikes, check.owner);
  const double usual = target.baseline.traffic.accepted;
  if (spike == nullptr || usual <= 0) return share_of_some_users;
  return std::clamp(1 - spike->latest.accepted() / usual, 0.01, 0.99);
}

void survey_check(const Turn& turn, const TargetRecord& target, const Subject& check, Survey& survey) {
  const CheckRecord* record = turn.faults.record(check);
  if (record == nullptr || !record->fault) return;
  const auto& [tries, fault, member] = *record;
  const bool of_monitor = member && member->subject.scope == Scope::monitor;
  survey.blind |= of_monitor && tries.failing();
  // The monitor's own probe shows what users meet now. An issuer's single failed request shows too little.
  const bool counts =
      check.scope == Scope::target ? tries.failing() || tries.extent() == Extent::partial : tries.hurts();
  if (of_monitor || fault->hurts <= Hurts::owner || !counts) return;
  const double share = tries.mixed() ? tries.standing().share.value() : 1;
  survey.partial |= check.topic == Topic::health && tries.extent() == Extent::partial;
  if (!survey.why && check.topic != Topic::tokens) survey.why = {fault->finding.cause, fault->finding.summary};
  if (fault->hurts == Hurts::older_key)
    return survey.add(Users::older_key, share, target.stranded > 0 ? target.stranded : share_of_some_users);
  if (fault->hurts == Hurts::new_users) return survey.add(Users::signing_in, share, share_of_new_users);
  if (fault->hurts == Hurts::signed_in)
    return survey.add(Users::signed_in, share * share_of_signed_in(turn.state, target, check, *fault), 1);
  // Users' tokens run out one after another, over one lifetime.
  const Duration lifetime = target.credential == nullptr ? 1h : target.credential->lifetime;
  const Duration lasted = turn.now - tries.standing().since;
  survey.add(Users::signing_in, share, share_of_lifetime(lasted, lifetime, share_of_new_users));
}

Survey survey_of(const Turn& turn, const TargetRecord& target) {
  Survey survey;
  survey.users.fill(target.probed == TargetState::unknown ? Served::unknown : Served::fully);
  if (target.stranded > 0) survey.add(Users::older_key, 1, target.stranded);
  for (const Subject& check : turn.faults.checks_of(Scope::target, target.name()))
    survey_check(turn, target, check, survey);
  survey_check(turn, target, target.issuers_check(Topic::availability), survey);
  // As a warning it is about the reply to a grant that users' clients do not use.
  if (const Fault* reply = turn.faults.find(target.issuers_check(Topic::clients));
      reply != nullptr && reply->finding.severity == Severity::critical)
    survey_check(turn, target, target.issuers_check(Topic::clients), survey);
  if (survey.blind) survey.users.fill(Served::unknown);
  if (target.stranded == 0) return survey;
  for (const Subject& check : turn.faults.checks_of(Scope::issuer, target.issuer_name())) {
    if (const Fault* fault = turn.faults.find(check);
        !survey.why && fault != nullptr && fault->hurts == Hurts::older_key)
      survey.why = {fault->finding.cause, fault->finding.summary};
  }
  return survey;
}

TargetState state_of(const TargetRecord& target, const Survey& survey) {
  const bool passed = target.probed == TargetState::up;
  if (survey.blind || (passed && target.policy->only_signs_in() && !target.walk)) return TargetState::unknown;
  if (survey.partial) return TargetState::degraded;
  if (target.probed == TargetState::down || (passed && survey.users[0] == Served::not_at_all)) return TargetState::down;
  return std::ranges::max(survey.users) > Served::fully ? TargetState::degraded : target.probed;
}

}  // namespace

// The monitor's witness may expire before users' tokens do, and that mends nothing.
void note_stranded_users(const Faults& faults, TargetRecord& target, const Evidence& evidence) {
  target.stranded = 0;
  if (target.issuer == nullptr) return;
  const Ledger& ledger = target.issuer->ledger();
  const auto note = [&](Time until, Duration lifetime) {
    const auto share = static_cast<float>(share_of_lifetime(until - evidence.now, lifetime, 0.01));
    target.stranded = std::max(target.stranded, share);
  };
  for (const KeyRecord& record : ledger.records()) {
    const auto accepts_it = [&](const Trial* trial) {
      return trial->token && trial->token->key == record.key.id && trial->always(&Answer::accepted);
    };
    if (ledger.strands_tokens(record, evidence.now) && std::ranges::none_of(evidence.trials(), accepts_it) &&
        target.issuer->keys->accepted_by.contains(record.key.id, evidence.target))
      note(ledger.valid_until(record), ledger.grace_for(record));
  }
  const Fault* secret = faults.find(target.issuer->check(Topic::revoked));
  if (secret != nullptr && secret->finding.severity == Severity::critical && secret->finding.deadline)
    note(*secret->finding.deadline, target.credential->lifetime);
}

void update_health(Turn& turn, TargetRecord& target, bool just_probed) {
  Health& health = target.health;
  // What was stored is shown again only once a probe has borne it out.
  if (!just_probed && !health.since) return;
  Survey survey = survey_of(turn, target);
  auto& stored = target.baseline.failing_health;
  if (!health.since && stored) health = *stored;
  const Health before = health;
  health.state = state_of(target, survey);
  // A target that goes from degraded to down, or back, has been failing since its first failure.
  if (!health.since || (health.state != before.state && !(health.is_failing() && before.is_failing())))
    health.since = turn.now;
  if (health.state == TargetState::up && just_probed) health.last_healthy = turn.now;
  double served = 1;
  health.users = survey.users;
  for (std::size_t kind = 0; kind < health.users.size(); ++kind) {
    if (health.users.at(kind) != before.users.at(kind)) health.users_since.at(kind) = turn.now;
    served *= 1 - survey.lost.at(kind);
  }
  health.availability = static_cast<float>(served);
  if (health.is_failing() != (stored != nullptr) || (stored && stored->users != health.users)) {
    stored = health.is_failing() ? std::make_shared<Health>(health) : nullptr;
    turn.save_baseline(target);
  }
  turn.ask(ShowHealth{target.name(), health, std::move(survey.why), just_probed});
}

}  // namespace mcpcanary::correlation
