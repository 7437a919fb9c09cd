#include "daemon/public/selection.hpp"

#include "base/crypto.hpp"
#include "daemon/control/history.hpp"
#include "storage/incidents.hpp"

namespace mcpcanary::customers {
namespace {

constexpr std::size_t most_incidents = 50;
constexpr std::size_t most_past_maintenance = 10;
/// History reaches the database within this time.
constexpr Duration history_lag = 2min;

using Targets = std::vector<const TargetStatus*>;

Time first_day_shown(Time now) { return std::chrono::floor<std::chrono::days>(now) - (days_shown - 1) * one_day; }

/// Security findings, advance warnings and the monitor's own troubles hurt no customer.
bool hurts_customers(const Incident& incident) {
  const Finding& finding = incident.finding;
  const bool of_probes = incident.is_group() || finding.subject.topic == Topic::health;
  return !incident.merged_into && info_of(finding.cause).hurts > Hurts::owner &&
         (finding.severity == Severity::critical || of_probes);
}

bool concerns(const Incident& incident, const std::string& target) {
  return incident.targets.contains(target) || incident.at_risk.contains(target);
}

Condition condition_of(const Incident& incident) {
  const CauseInfo& info = info_of(incident.finding.cause);
  const bool total =
      info.hurts == Hurts::signed_in && info.topic == Topic::health && !is_intermittent(incident.finding.cause);
  return total && (incident.is_group() || incident.finding.subject.topic == Topic::health) ? Condition::outage
                                                                                           : Condition::degraded;
}

class Selection {
 public:
  Selection(const Snapshot& snapshot, const Past& past)
      : snapshot_(snapshot), past_(past), now_(snapshot.now), windows_(snapshot.settings->maintenance) {
    for (const auto& target : snapshot.targets) {
      if (target->settings->public_name) targets_.push_back(target.get());
    }
    for (const auto& incident : snapshot.open_incidents) {
      if (hurts_customers(*incident)) open_.push_back(incident.get());
    }
    for (const TargetStatus* target : targets_) conditions_[target] = condition_now(*target);
  }

  PublicStatus run() const {
    PublicStatus status{snapshot_.settings->public_page->title, now_};
    for (const TargetStatus* target : targets_) status.services.push_back(service_of(*target));
    if (!targets_.empty()) status.condition = std::ranges::max(status.services, {}, &Service::condition).condition;
    status.incidents = incidents();
    status.maintenance = maintenance();
    return status;
  }

 private:
  const std::vector<Rollup>& days_of(const TargetStatus& target) const {
    static const std::vector<Rollup> none;
    const auto* days = find_in(past_.days, target.settings->name);
    return days == nullptr ? none : *days;
  }

  Condition condition_now(const TargetStatus& target) const {
    if (in_maintenance(target.maintained(), windows_, now_)) return Condition::maintenance;
    const Health& health = target.health;
    const Cadence& cadence = target.settings->cadence;
    const Duration round = cadence.interval + 3 * cadence.timeout;
    if (health.state == TargetState::unknown || target.probed_at < now_ - 3 * round) return Condition::unknown;
    const auto is_its = [&](const Incident* incident) { return concerns(*incident, target.settings->name); };
    if (health.is_failing() && std::ranges::any_of(open_, is_its))
      return health.state == TargetState::down ? Condition::outage : Condition::degraded;
    // One failed probe is no news for customers, but a failure that has outlasted the threshold is not all well either.
    const bool unexplained =
        health.state == TargetState::down && health.since < now_ - cadence.failure_threshold * round;
    return unexplained ? Condition::unknown : Condition::operational;
  }

  Service service_of(const TargetStatus& target) const {
    const PublicName& name = *target.settings->public_name;
    Service service{name.title, name.slug, conditions_.at(&target)};
    const Time first = first_day_shown(now_);
    for (int nth = 0; nth < days_shown; ++nth) service.days.push_back({first + nth * one_day});
    control::Tally all;
    for (const Rollup& rollup : days_of(target)) {
      const auto nth = (rollup.start - first) / one_day;
      if (nth < 0 || nth >= days_shown) continue;
      const auto day = control::Tally::of(rollup, target.settings->cadence.interval, one_day);
      service.days.at(nth) = {rollup.start, day.availability_without_maintenance(),
                              day.time.lost - day.time.lost_in_maintenance};
      all += day;
    }
    service.availability = all.availability_without_maintenance();
    return service;
  }

  /// Whether its users lost anything to the incident, outside maintenance.
  bool suffered(const TargetStatus& target, const Incident& incident) const {
    const TargetSettings& settings = *target.settings;
    const Period period{incident.opened_at - settings.cadence.failure_threshold * settings.cadence.interval,
                        incident.resolved_at.value_or(now_)};
    const auto hurt = [&](const Spell& spell) {
      return spell.time.lost > spell.time.lost_in_maintenance && spell.period.until > period.since &&
             spell.period.since < period.until;
    };
    const auto hurt_that_day = [&](const Rollup& day) {
      if (!day.spells.empty()) return std::ranges::any_of(day.spells, hurt);
      return hurt({{day.start, day.start + one_day}, day.estimated_time(settings.cadence.interval, one_day)});
    };
    if (std::ranges::any_of(days_of(target), hurt_that_day)) return true;
    // History may not have come that far yet.
    const auto is_later = [&](const Rollup& day) {
      return !day.spells.empty() && day.spells.back().period.until > incident.opened_at;
    };
    return std::ranges::none_of(days_of(target), is_later) && now_ - incident.opened_at < history_lag &&
           incident.targets.contains(settings.name) && conditions_.at(&target) != Condition::unknown &&
           !in_maintenance({settings, target.issuer, incident.finding.cause}, windows_, incident.opened_at);
  }

  void add_event(const Incident& incident, bool open, std::vector<Event>& events) const {
    const std::string key = fmt::format("{} {} {}", incident.id, rfc3339(incident.opened_at), incident.daemon);
    Event event{fingerprint(key).substr(0, 12),
                condition_of(incident),
                open ? Progress::monitoring : Progress::resolved,
                {},
                incident.opened_at};
    // One that has just ended may still be open in what was read of the database.
    if (!open) event.until = incident.resolved_at.value_or(now_);
    for (const TargetStatus* target : targets_) {
      if (!concerns(incident, target->settings->name)) continue;
      const Condition condition = conditions_.at(target);
      const bool failing = open && condition >= Condition::degraded;
      if (failing && std::exchange(event.progress, Progress::ongoing) != Progress::ongoing) event.condition = condition;
      if (failing) event.condition = std::max(event.condition, condition);
      if (failing || suffered(*target, incident)) event.titles.push_back(target->settings->public_name->title);
    }
    if (!event.titles.empty()) events.push_back(std::move(event));
  }

  std::vector<Event> incidents() const {
    std::vector<Event> events;
    std::set<std::int64_t> open_ids;
    for (const auto& incident : snapshot_.open_incidents) open_ids.insert(incident->id);
    for (const Incident* incident : open_) add_event(*incident, true, events);
    for (const Incident& incident : past_.incidents) {
      if (!open_ids.contains(incident.id)) add_event(incident, false, events);
    }
    std::ranges::stable_sort(events, std::greater(), &Event::since);
    return events;
  }

  /// From history, since today's windows do not say when there was maintenance last month.
  std::vector<Period> past_maintenance(const TargetStatus& target) const {
    std::vector<Period> periods;
    for (const Rollup& day : days_of(target)) {
      for (const Spell& spell : day.spells) {
        if (spell.time.maintenance != spell.time.observed()) continue;
        // A restart of the daemon leaves a gap.
        const bool goes_on = !periods.empty() && spell.period.since - periods.back().until < 5min;
        (goes_on ? periods.back() : periods.emplace_back(spell.period)).until = spell.period.until;
      }
    }
    return periods;
  }

  std::vector<Event> maintenance() const {
    using std::chrono::minutes;
    std::map<std::tuple<Time, Time, Progress>, std::vector<std::string>, std::greater<>> titles;
    for (const TargetStatus* target : targets_) {
      const auto add = [&](Period period, Progress progress) {
        titles[{floor<minutes>(period.since), ceil<minutes>(period.until), progress}].push_back(
            target->settings->public_name->title);
      };
      Time current_since = Time::max();
      for (const Period& period :
           maintenance_of({*target->settings, target->issuer}, windows_, {now_, now_ + 7 * one_day})) {
        add(period, period.since > now_ ? Progress::scheduled : Progress::ongoing);
        current_since = std::min(current_since, period.since);
        if (period.since > now_) break;
      }
      for (const Period& period : past_maintenance(*target)) {
        if (period.until <= current_since &&
            (period.until < now_ - history_lag || conditions_.at(target) != Condition::maintenance))
          add(period, Progress::completed);
      }
    }
    std::vector<Event> events;
    std::size_t completed = 0;
    for (auto& [key, names] : titles) {
      const auto [since, until, progress] = key;
      if (progress == Progress::completed && ++completed > most_past_maintenance) continue;
      events.push_back({fingerprint(rfc3339(since) + join(names, "\n")).substr(0, 12), Condition::maintenance, progress,
                        std::move(names), since, until});
    }
    return events;
  }

  const Snapshot& snapshot_;
  const Past& past_;
  Time now_;
  const std::vector<MaintenanceWindow>& windows_;
  Targets targets_;
  std::vector<const Incident*> open_;
  std::map<const TargetStatus*, Condition> conditions_;
};

}  // namespace

Past read_past(storage::Database& database, const Settings& settings, Time now) {
  Past past;
  for (const auto& target : settings.targets) {
    if (target->public_name)
      past.days[target->name] = storage::load_rollups(database, target->name, one_day, first_day_shown(now));
  }
  // A page at a time, since a large fleet's private incidents would not fit in memory.
  storage::IncidentFilter filter{.limit = 100, .since = first_day_shown(now)};
  for (bool more = !past.days.empty(); more && past.incidents.size() < most_incidents;) {
    std::vector<Incident> page = storage::list_incidents(database, filter);
    more = std::ssize(page) == filter.limit;
    for (Incident& incident : page) {
      filter.before = incident.id;
      const auto is_hit = [&](const auto& target) { return concerns(incident, target.first); };
      if (hurts_customers(incident) && std::ranges::any_of(past.days, is_hit) && past.incidents.size() < most_incidents)
        past.incidents.push_back(std::move(incident));
    }
  }
  return past;
}

PublicStatus public_status(const Snapshot& snapshot, const Past& past) { return Selection(snapshot, past).run(); }

}  // namespace mcpcanary::customers
