#include "diagnosis/correlator/topology.hpp"

namespace mcpcanary::correlation {
namespace {

class Upgrade {
 public:
  explicit Upgrade(const Incident& incident) : incident_(incident), subject_(incident.finding.subject) {}

  /// `blamed` is what the check would say today.
  Fault& add(const Subject& check, const Subject& blamed) {
    const Finding& finding = incident_.finding;
    const Extent extent = is_intermittent(finding.cause) ? Extent::partial : Extent::total;
    const bool hurts = finding.severity == Severity::critical || check.topic == Topic::revision;
    Fault fault{finding, hurts ? info_of(finding.cause).hurts : Hurts::nobody};
    fault.finding.subject = blamed;
    // That is how format 1 marked a list that had become empty.
    if (finding.wording_key == "empty") fault.hurts = Hurts::signed_in;
    const Share share = extent == Extent::partial ? Share{1, 4} : Share();
    faults.push_back({check, std::move(fault), {extent, incident_.opened_at, 0, 0, share}, {incident_.id, subject_}});
    return faults.back().fault;
  }

  void add_members() {
    for (const auto& [name, member] : incident_.members) {
      const bool walked = info_of(member.cause).topic == Topic::sign_in;
      const auto outcome = subject_.key.ends_with("broken") ? SignInOutcome::broken : SignInOutcome::warning;
      const Subject check = walked ? sign_in_subject(name, outcome) : target_subject(name);
      const Subject sign_in{Scope::origin, subject_.owner, Topic::group, "sign_in " + name_of(outcome)};
      Finding& finding = add(check, walked ? sign_in : subject_.scope == Scope::issuer ? subject_ : check).finding;
      std::tie(finding.cause, finding.severity, finding.issuer, finding.labels) =
          std::tie(member.cause, member.severity, member.issuer, member.labels);
    }
  }

  void add_shared_fault() {
    add(subject_, subject_);
    for (const Subject& other : incident_.related) add(other, other).follows_from = {subject_};
    for (const std::string& name : incident_.targets) {
      const bool trusts = subject_.topic == Topic::compromised;
      Fault& fault =
          add({Scope::target, name, trusts ? Topic::compromised : Topic::tokens, trusts ? subject_.key : ""}, subject_);
      fault.secondary = true;
      fault.hurts = Hurts::nobody;
    }
  }

  std::vector<StoredFault> faults;

 private:
  const Incident& incident_;
  const Subject& subject_;
};

}  // namespace

std::vector<StoredFault> faults_of(const Incident& incident, const Topology& topology) {
  const Subject& subject = incident.finding.subject;
  Upgrade upgrade(incident);
  if (incident.is_group()) {
    upgrade.add_members();
  } else if (subject.scope == Scope::monitor) {
    for (const auto& target : topology.targets) upgrade.add(target_subject(target->name), target_subject(target->name));
  } else if (subject.topic == Topic::auth) {
    const auto audited = [&](const auto& target) { return target->name == subject.owner && target->audit_interval; };
    upgrade.add(enforcement_subject(subject.owner, std::ranges::any_of(topology.targets, audited)), subject);
  } else if (subject.scope == Scope::target) {
    upgrade.add(subject, subject);
  } else if (incident.finding.from_traffic) {
    for (const std::string& name : incident.targets) upgrade.add(target_subject(name, Topic::traffic), subject);
  } else {
    upgrade.add_shared_fault();
  }
  return std::move(upgrade.faults);
}

}  // namespace mcpcanary::correlation
