#include "diagnosis/checks/turn.hpp"

// docs/reports.md explains how the availability is estimated.
namespace mcpcanary::correlation {
namespace {

/// Where nothing shows how many users a fault concerns.
constexpr double share_of_new_users = 0.1;
constexpr double share_of_some_users = 0.5;

class Survey {
 public:
  Survey(const Turn& turn, const TargetRecord& target) : turn_(turn), target_(target) {
    users.fill(target.probed == TargetState::unknown ? Served::unknown : Served::fully);
    if (target.stranded > 0) add(Users::older_key, 1, target.stranded);
  }

  void add(const Subject& check) {
    const CheckRecord* record = turn_.state.faults.record(check);
    if (record == nullptr || !record->fault) return;
    const auto& [tries, fault, member] = *record;
    if (member && member->subject.scope == Scope::monitor) {
      blind |= tries.failing();
      return;
    }
    // The monitor's own probe shows what users meet now. An issuer's single failed request shows too little.
    const bool counts =
        check.scope == Scope::target ? tries.failing() || tries.extent() == Extent::partial : tries.hurts();
    if (fault->hurts <= Hurts::owner || !counts) return;
    const double share = tries.mixed() ? tries.standing().share.value() : 1;
    partial |= check.topic == Topic::health && tries.extent() == Extent::partial;
    if (!why && check.topic != Topic::tokens) why = {fault->finding.cause, fault->finding.summary};
    if (fault->hurts == Hurts::older_key)
      return add(Users::older_key, share, target_.stranded > 0 ? target_.stranded : share_of_some_users);
    if (fault->hurts == Hurts::new_users) return add(Users::signing_in, share, share_of_new_users);
    if (fault->hurts == Hurts::new_tokens) return add(Users::signing_in, share, share_in_need_of_a_token(tries));
    add(Users::signed_in, share * share_of_signed_in(check, *fault), 1);
  }

  std::array<Served, 3> users{};
  /// By `Users`: the share of all requests that fail for that reason.
  std::array<double, 3> lost{};
  std::optional<std::pair<Cause, std::string>> why;
  bool blind = false;
  bool partial = false;

 private:
  /// `share` of the requests of these users fail, and they send `weight` of all requests.
  void add(Users kind, double share, double weight) {
    const auto index = static_cast<std::size_t>(kind);
    users.at(index) = std::max(users.at(index), share < 1 ? Served::in_part : Served::not_at_all);
    lost.at(index) = std::max(lost.at(index), share * weight);
  }

  /// Users' tokens run out one after another, over one lifetime.
  double share_in_need_of_a_token(const Persistence& tries) const {
    const CredentialRecord* credential = find_in(turn_.state.credentials, target_.policy->credential);
    const Duration lifetime = std::max<Duration>(credential == nullptr ? 1h : credential->lifetime, 1s);
    return std::clamp(in_seconds(turn_.now.wall - tries.standing().since) / in_seconds(lifetime), share_of_new_users,
                      1.0);
  }

  double share_of_signed_in(const Subject& check, const Fault& fault) const {
    const SpikeRecord* spike = find_in(turn_.state.spikes, check.owner);
    if (check.topic != Topic::traffic) return fault.finding.severity == Severity::warning ? share_of_some_users : 1;
    const double usual = target_.baseline.traffic.accepted;
    return spike == nullptr || usual <= 0 ? share_of_some_users
                                          : std::clamp(1 - spike->spike.latest().accepted() / usual, 0.01, 0.99);
  }

  const Turn& turn_;
  const TargetRecord& target_;
};

TargetState state_of(const TargetRecord& target, const Survey& survey) {
  const bool awaits_walk = target.policy->only_signs_in() && !target.sign_in->walk && target.probed == TargetState::up;
  if (survey.blind || awaits_walk) return TargetState::unknown;
  if (survey.partial) return TargetState::degraded;
  if (target.probed == TargetState::down || (target.probed == TargetState::up && survey.users[0] == Served::not_at_all))
    return TargetState::down;
  return std::ranges::max(survey.users) > Served::fully ? TargetState::degraded : target.probed;
}

std::optional<std::pair<Cause, std::string>> why_stranded(const State& state, const TargetRecord& target) {
  for (const Subject& check : state.faults.checks_of(Scope::issuer, target.issuer)) {
    const Fault* fault = state.faults.find(check);
    if (fault != nullptr && fault->hurts == Hurts::older_key)
      return std::pair(fault->finding.cause, fault->finding.summary);
  }
  return std::nullopt;
}

}  // namespace

// The monitor's witness may expire before users' tokens do, and that mends nothing.
void note_stranded_users(const State& state, TargetRecord& target, const Evidence& evidence) {
  target.stranded = 0;
  const KeyHistory* keys = find_in(state.keys, target.issuer);
  if (keys == nullptr) return;
  const auto note = [&](Time until, Duration lifetime) {
    const double share = in_seconds(until - evidence.now) / in_seconds(std::max<Duration>(lifetime, 1s));
    target.stranded = std::max(target.stranded, static_cast<float>(std::clamp(share, 0.01, 1.0)));
  };
  for (const KeyRecord& record : keys->ledger.records()) {
    const auto accepts_it = [&](const Trial* trial) {
      return trial->token && trial->token->key == record.key.id && trial->always(&Answer::accepted);
    };
    if (record.removed_at && !record.compromised_at && keys->ledger.strands_tokens(record, evidence.now) &&
        keys->accepted_by.contains(record.key.id, evidence.target) &&
        std::ranges::none_of(evidence.trials(), accepts_it))
      note(keys->ledger.valid_until(record), keys->ledger.grace_for(record));
  }
  if (const Fault* secret = state.faults.find(shared_secret_of(target.issuer));
      secret != nullptr && secret->finding.severity == Severity::critical && secret->finding.deadline)
    note(*secret->finding.deadline, state.credentials.at(evidence.credential).lifetime);
}

void update_health(Turn& turn, TargetRecord& target, bool just_probed) {
  const Time now = turn.now.wall;
  Health& health = target.health;
  // What was stored is shown again only once a probe has borne it out.
  if (!just_probed && !health.since) return;
  Survey survey(turn, target);
  for (const Subject& check : turn.state.faults.checks_of(Scope::target, target.policy->name)) survey.add(check);
  survey.add(availability_of(target.issuer));
  if (survey.blind) survey.users.fill(Served::unknown);
  if (!survey.why && target.stranded > 0) survey.why = why_stranded(turn.state, target);

  auto& stored = target.baseline.failing_health;
  if (!health.since && stored) health = *stored;
  const Health before = health;
  health.state = state_of(target, survey);
  // A target that goes from degraded to down, or back, has been failing since its first failure.
  if (!health.since || (health.state != before.state && !(health.is_failing() && before.is_failing())))
    health.since = now;
  if (health.state == TargetState::up && just_probed) health.last_healthy = now;
  double served = 1;
  for (std::size_t kind = 0; kind < health.users.size(); ++kind) {
    if (std::exchange(health.users.at(kind), survey.users.at(kind)) != survey.users.at(kind))
      health.users_since.at(kind) = now;
    served *= 1 - survey.lost.at(kind);
  }
  health.availability = static_cast<float>(served);
  if (health.is_failing() != (stored != nullptr) || (stored && stored->users != health.users)) {
    stored = health.is_failing() ? std::make_shared<Health>(health) : nullptr;
    save_baseline(turn, target);
  }
  turn.ask(ShowHealth{target.policy->name, health, std::move(survey.why), just_probed});
}

}  // namespace mcpcanary::correlation
