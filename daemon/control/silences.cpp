#include <SQLiteCpp/Transaction.h>

#include "daemon/control/handlers.hpp"
#include "daemon/engine/layout.hpp"
#include "storage/incidents.hpp"
#include "storage/keys.hpp"

namespace mcpcanary::control {
namespace {

/// A misspelt name would mute nothing, and the pager would be the first to tell.
std::string known_target(Parameters& given, const Settings& settings, const std::string& name_or_url) {
  std::vector<std::string> names;
  for (const auto& target : settings.targets) {
    if (target->name == name_or_url || target->url.text == name_or_url) return target->name;
    names.push_back(target->name);
  }
  // It may be another shard's, or one that a file is about to bring.
  if (settings.target_file_patterns.empty() && settings.broken_files.empty() && settings.shard.count == 1)
    given.complain(fmt::format("the configuration has no target '{}'{}", printable(name_or_url),
                               did_you_mean(name_or_url, names)));
  return name_or_url;
}

/// The incident fills in the filters that were not given. The page gives those that its dialog showed.
Matcher within_incident(Matcher matcher, Parameters& given, Context& context) {
  const auto incident = latest_incident(context, *matcher.incident);
  if (!incident || incident->resolved_at) {
    given.complain(fmt::format("there is no open incident {}", *matcher.incident));
    return matcher;
  }
  Matcher whole = matcher_for(*incident);
  if (matcher.targets.empty()) matcher.targets = std::move(whole.targets);
  if (matcher.causes.empty()) matcher.causes = whole.causes;
  if (matcher.issuer.empty()) matcher.issuer = whole.issuer;
  matcher.reopenings = whole.reopenings;
  matcher.max_severity = std::min(matcher.max_severity.value_or(Severity::critical), incident->finding.severity);
  return matcher;
}

Matcher read_matcher(Parameters& given, Context& context) {
  Matcher matcher{.issuer = without_trailing_slash(given.text("issuer")),
                  .labels = given.labels("labels"),
                  .incident = given.id_at("incident"),
                  .max_severity = given.named<Severity>("max_severity")};
  for (const std::string& name : given.texts("targets"))
    matcher.targets.insert(known_target(given, context.settings, name));
  for (const std::string& name : given.texts("causes")) {
    const auto cause = from_name<Cause>(name);
    if (cause) matcher.causes.push_back(*cause);
    if (!cause)
      given.complain(fmt::format("there is no cause '{}'{}", printable(name), did_you_mean(name, names_of<Cause>())));
  }
  const auto filters = matcher.filters();
  for (const char* name : {"targets", "causes", "issuer", "labels", "incident", "max_severity"}) {
    if (given.has_member(name) && !filters.contains(name))
      given.complain(fmt::format("{} is empty; to mute without this filter, leave it out", name));
  }
  return matcher.incident ? within_incident(std::move(matcher), given, context) : matcher;
}

Silence read_silence(Parameters& given, Context& context, Time now) {
  Matcher matcher = read_matcher(given, context);
  const std::string span = given.text("duration");
  const auto duration = parse_duration(span.empty() ? "1h" : span);
  const auto end = given.time("ends_at");
  if (!duration) given.complain("duration " + duration.error());
  if (end && !span.empty()) given.complain("give duration or ends_at, not both");
  const Author author = given.author();
  Silence silence{0, std::move(matcher), now, end.value_or(now + duration.value_or(1h)), author.comment, author.by};
  silence.request_id = given.text("request_id");
  if (silence.request_id.size() > limits::request_id_bytes)
    given.complain(fmt::format("request_id must be at most {} bytes", limits::request_id_bytes));
  if (silence.ends_at <= now) given.complain("a silence must end in the future");
  return silence;
}

std::string scope_in_words(const Matcher& matcher) {
  std::vector<std::string> parts;
  std::vector<std::string> causes;
  for (const Cause cause : matcher.causes) causes.push_back(name_of(cause));
  if (matcher.incident) parts.push_back(fmt::format("incident {}", *matcher.incident));
  if (matcher.targets.size() > 5) {
    parts.push_back(fmt::format("{} targets ({})", matcher.targets.size(), join_some(matcher.targets)));
  } else if (!matcher.targets.empty()) {
    parts.push_back("target " + join(matcher.targets, " or "));
  }
  if (!causes.empty()) parts.push_back(join(causes, " or "));
  if (!matcher.issuer.empty()) parts.push_back("issuer " + matcher.issuer);
  for (const auto& [name, value] : matcher.labels) parts.push_back(fmt::format("{}={}", name, value));
  if (matcher.max_severity && matcher.max_severity != Severity::critical)
    parts.push_back("up to " + name_of(*matcher.max_severity));
  return parts.empty() ? "everything" : printable(join(parts, ", "), 2 * limits::kibibyte);
}

Json silence_json(const Silence& silence) {
  const Matcher& matcher = silence.matcher;
  return {{"id", silence.id},
          {"starts_at", rfc3339(silence.starts_at)},
          {"ends_at", rfc3339(silence.ends_at)},
          {"targets", matcher.targets},
          {"causes", matcher.causes},
          {"issuer", text_or_null(matcher.issuer)},
          {"labels", matcher.labels},
          {"incident", matcher.incident},
          {"max_severity", matcher.max_severity},
          {"mutes", scope_in_words(matcher)},
          {"comment", silence.comment},
          {"by", text_or_null(silence.by)}};
}

struct Effect {
  /// The open incidents that it mutes, and those of which it covers only some targets.
  std::vector<std::int64_t> muted;
  Json still_loud = Json::array();
};

Effect effect_of(const Matcher& matcher, Context& context, Time now) {
  const Layout layout = lay_out(context.settings, storage::load_issuers(context.database()));
  const std::vector<Silence> silences = storage::load_silences(context.database(), now);
  auto mutes = mutes_in_force(silences, context.settings.maintenance, now);
  mutes.push_back(&matcher);
  Effect effect;
  for (const Incident& incident : storage::list_incidents(context.database(), {.open = true, .limit = -1})) {
    const Audience audience = layout.audience_of(incident.finding.subject);
    const auto covers_target = [&](const TargetSettings* target) { return covers(matcher, incident, {target}); };
    const auto covers_member = [&](const auto& member) {
      return covers(matcher, incident.id, member.first, member.second);
    };
    if (incident.is_group() ? std::none_of(incident.members.begin(), incident.members.end(), covers_member)
                            : std::none_of(audience.begin(), audience.end(), covers_target)) {
      continue;
    }
    if (mute_of(incident, audience, mutes) != nullptr) {
      effect.muted.push_back(incident.id);
    } else {
      effect.still_loud.push_back(
          {{"id", incident.id}, {"cause", incident.finding.cause}, {"issuer", text_or_null(incident.finding.issuer)}});
    }
  }
  return effect;
}

void note_in_timelines(Context& context, const Effect& effect, const std::string& message, Time now) {
  for (const std::int64_t id : effect.muted)
    storage::append_timeline(context.database(), id, {{now, EntryKind::action, message}});
}

/// Gives false if there are too many. A request that is sent again, since its reply was lost, makes no second silence.
bool store_silence(Silence& silence, const Effect& effect, Context& context) {
  const Time now = silence.starts_at;
  SQLite::Transaction adding(context.database(), SQLite::TransactionBehavior::IMMEDIATE);
  const std::vector<Silence> others = storage::load_silences(context.database(), now);
  const auto earlier =
      silence.request_id.empty() ? others.end() : std::ranges::find(others, silence.request_id, &Silence::request_id);
  if (earlier == others.end() && others.size() >= limits::silences) return false;
  if (earlier != others.end()) silence.id = earlier->id;
  silence.id = storage::add_silence(context.database(), silence);
  if (earlier == others.end() || earlier->comment != silence.comment ||
      earlier->ends_at - earlier->starts_at != silence.ends_at - now) {
    note_in_timelines(
        context, effect,
        fmt::format("Silence {}, until {}, was {}{}", silence.id, clock_time(silence.ends_at, now),
                    earlier == others.end() ? "added" : "changed", attribution(silence.by, silence.comment)),
        now);
  }
  adding.commit();
  return true;
}

Json open_windows_json(const Settings& settings, Time now) {
  Json list = Json::array();
  for (const MaintenanceWindow& window : settings.maintenance) {
    for (const Period& opening : openings_of(window, {now, now + 1ms})) {
      list.push_back({{"mutes", scope_in_words(window.matcher)},
                      {"starts_at", rfc3339(opening.since)},
                      {"ends_at", rfc3339(opening.until)},
                      {"configured_at", window.place.text()}});
    }
  }
  return list;
}

}  // namespace

Outcome list_silences(Parameters& /*given*/, Context& context) {
  Json list = Json::array();
  const Time now = wall_now();
  for (const Silence& silence :
       context.live != nullptr ? context.live->silences : storage::load_silences(context.database(), now)) {
    if (silence.ends_at > now) list.push_back(silence_json(silence));
  }
  Json shown = {{"silences", std::move(list)}};
  if (Json windows = open_windows_json(context.settings, now); !windows.empty())
    shown["maintenance"] = std::move(windows);
  return {200, std::move(shown)};
}

Outcome add_silence(Parameters& given, Context& context) {
  const Time now = wall_now();
  Silence silence = read_silence(given, context, now);
  const bool dry_run = given.flag("dry_run");
  if (const auto complaint = given.complaint()) return error_outcome(400, *complaint);
  const Effect effect = effect_of(silence.matcher, context, now);
  if (!dry_run && !store_silence(silence, effect, context))
    return error_outcome(409, fmt::format("{} silences are in force, which is the limit", limits::silences));
  Json shown = silence_json(silence);
  shown.update({{"muted_incidents", effect.muted}, {"unmuted_incidents", effect.still_loud}});
  if (dry_run) shown["id"] = nullptr;
  return {200, std::move(shown)};
}

Outcome remove_silence(Parameters& given, Context& context) {
  const Author author = given.author();
  if (const auto complaint = given.complaint()) return error_outcome(400, *complaint);
  const Time now = wall_now();
  SQLite::Transaction removing(context.database(), SQLite::TransactionBehavior::IMMEDIATE);
  for (const Silence& silence : storage::load_silences(context.database(), now)) {
    if (silence.id != given.id) continue;
    note_in_timelines(context, effect_of(silence.matcher, context, now),
                      fmt::format("Silence {} was removed{}", silence.id, attribution(author.by, author.comment)), now);
  }
  if (!storage::remove_silence(context.database(), given.id))
    return error_outcome(404, fmt::format("there is no silence {}", given.id));
  removing.commit();
  return {200, {{"id", given.id}, {"removed", true}}};
}

}  // namespace mcpcanary::control
