#include "contract/inclusion.hpp"

#include "base/text.hpp"
#include "contract/bounds.hpp"
#include "contract/sameness.hpp"

namespace mcpcanary::contract {
namespace {

/// The gravest come last.
using Gaps = std::set<SchemaChange>;
using Candidates = std::vector<const Choice*>;

/// A tool's arguments are an object, whatever its schema says.
const Json& arguments_schema() {
  static const Json schema = {{"type", "object"}};
  return schema;
}

bool is_harmless(const SchemaChange& gap) { return gap.kind < ChangeKind::undecided; }
bool passes(const Gaps& gaps) { return gaps.empty() || is_harmless(*gaps.rbegin()); }

/// A definition that is used in many places would otherwise multiply its gaps at each level.
void add_gaps(const Gaps& inner, const std::string& step, Gaps& gaps) {
  constexpr std::size_t most_kept = 100;
  constexpr std::size_t longest_place = 300;
  const std::string start = truncate(step, longest_place);
  for (const SchemaChange& gap : inner) gaps.insert({gap.kind, truncate(start + gap.place, longest_place), gap.words});
  while (gaps.size() > most_kept) gaps.erase(gaps.begin());
}

Gaps as_undecided(const Gaps& gaps, const std::string& why) {
  Gaps doubted;
  for (SchemaChange gap : gaps) {
    if (gap.kind == ChangeKind::breaking) gap = {ChangeKind::undecided, gap.place, gap.words + "; " + why};
    doubted.insert(std::move(gap));
  }
  return doubted;
}

bool is_anything(const Json* schema) { return *schema == true || (schema->is_object() && schema->empty()); }
bool is_nothing(const Json* schema) { return *schema == false; }

/// Finds the values that a `source` schema allows and a `target` does not. What it cannot rule out is undecided.
class Inclusion {
 public:
  Inclusion(Schema& source, Schema& target, Role role, bool source_is_old)
      : source_(source), target_(target), role_(role), source_is_old_(source_is_old) {}

  Gaps of_roots() {
    Conjunction source = {&source_.root()};
    Conjunction target = {&target_.root()};
    if (role_ == Role::input) source.push_back(&arguments_schema()), target.push_back(&arguments_schema());
    return of_schemas(source, target);
  }

 private:
  /// Whether this is the direction that clients depend on. The other only shows what they have gained.
  bool matters() const { return (role_ == Role::input) == source_is_old_; }
  std::string narrowed_or(std::string narrowed, std::string widened) const {
    return source_is_old_ ? std::move(narrowed) : std::move(widened);
  }
  std::string had(const std::string& what, const std::string& in_source, const std::string& in_target) const {
    return fmt::format("changed its {} from {} to {}", what, narrowed_or(in_source, in_target),
                       narrowed_or(in_target, in_source));
  }
  void spend_on(const Choice& one, const Choice& other) const {
    const std::size_t parts = one.parts.size() + other.parts.size();
    source_.effort().spend(one.weight + other.weight + parts * parts / 8);
  }

  Gaps of_schemas(const Conjunction& source, const Conjunction& target) {
    const Effort::Level level(source_.effort());
    Gaps gaps = known_.answer(
        {source, target, within_overlap_}, [&] { return find_gaps(source, target); }, passes);
    source_.effort().spend(4 * gaps.size());
    return gaps;
  }

  Gaps find_gaps(const Conjunction& source, const Conjunction& target) {
    Gaps gaps;
    if (std::ranges::equal(source, target, [&](auto* one, auto* other) { return same_.of_schemas(*one, *other); }))
      return gaps;
    const std::vector<Choice>& sources = source_.choices(source);
    const std::vector<Choice>& targets = target_.choices(target);
    const auto types_of = [](const std::vector<Choice>& choices) {
      Types types = 0;
      for (const Choice& choice : choices) types |= choice.types;
      return types;
    };
    const Types allowed = types_of(targets);
    const std::string other_type = had("type", types_in_words(types_of(sources)), types_in_words(allowed));
    const bool overlaps_above = within_overlap_;
    for (const Choice& choice : sources) {
      within_overlap_ = overlaps_above || (matters() && role_ == Role::input && overlaps_another(choice, sources));
      Gaps own;
      if ((choice.types & ~allowed) != 0) own.insert({ChangeKind::breaking, "", other_type});
      for (Types type = 1; type < type::any; type <<= 1U) {
        if ((choice.types & allowed & type) != 0) add_gaps(of_type(choice, type, targets), "", own);
      }
      // A keyword that is not understood may have ruled out the values that seem to be lost.
      const auto keeps_unread = [&](const Choice& other) { return !unmatched(choice, other, true); };
      if (matters() && !targets.empty() && std::ranges::none_of(targets, keeps_unread))
        own = as_undecided(own, "whether that matters depends on " + unmatched(choice, targets[0], true).value_or(""));
      add_gaps(own, "", gaps);
    }
    within_overlap_ = overlaps_above;
    return gaps;
  }

  /// Whether an object or a list that is meant for another of the choices may match this one.
  bool overlaps_another(const Choice& choice, const std::vector<Choice>& choices) {
    for (const Types type : {type::object, type::array}) {
      const auto overlaps = [&](const Choice& other) {
        return &other != &choice && (other.types & type) != 0 && !are_apart(choice, other, type);
      };
      if ((choice.types & type) != 0 && std::ranges::any_of(choices, overlaps)) return true;
    }
    return false;
  }

  /// An unread keyword of one that the other does not have in the same way.
  std::optional<std::string> unmatched(const Choice& source, const Choice& target, bool of_source) {
    for (const Unread& unread : (of_source ? source : target).unread) {
      const auto matches = [&](const Json* part) {
        source_.effort().spend();
        return of_source ? same_.of_keyword(*unread.schema, *part, unread.keyword)
                         : same_.of_keyword(*part, *unread.schema, unread.keyword);
      };
      if (std::ranges::none_of((of_source ? target : source).parts, matches))
        return unread.keyword.empty() ? "a part that is no schema" : unread.keyword;
    }
    return std::nullopt;
  }

  std::optional<SchemaChange> unread_gap(const Choice& source, const Choice& target) {
    const auto keyword = unmatched(source, target, false);
    if (!keyword) return std::nullopt;
    return {{ChangeKind::undecided, "", "changed in or beside " + *keyword + ", whose meaning is not worked out"}};
  }

  /// Whether the target is a branch of a oneOf that the source does not have, so that no other branch may match.
  bool is_newly_exclusive(const Choice& source, const Choice& target) {
    return std::ranges::any_of(target.parts, [&](const Json* part) {
      const auto has_it = [&](const Json* own) { return same_.of_keyword(*own, *part, "oneOf"); };
      return part->contains("oneOf") && std::ranges::none_of(source.parts, has_it);
    });
  }

  Gaps of_type(const Choice& source, Types type, const std::vector<Choice>& targets) {
    static const std::array<Json, 3> constants = {nullptr, false, true};
    source_.effort().spend(targets.size() + (source.values ? source.values->size() : 0));
    Candidates all;
    Candidates open;
    for (const Choice& target : targets) {
      if ((target.types & type) != 0) all.push_back(&target);
      if ((target.types & type) != 0 && !target.values) open.push_back(&target);
    }
    Conjunction values;
    if (source.values) values.assign(source.values->begin(), source.values->end());
    if (!source.values) values = {constants.data(), &constants[1], &constants[2]};
    if (source.values || type == type::null || type == type::boolean) return of_values(source, type, values, all);
    if (!open.empty()) return of_candidates(source, type, open, all);
    const std::vector<Json> integers = type == type::integer ? few_integers(source) : std::vector<Json>();
    values.clear();
    for (const Json& integer : integers) values.push_back(&integer);
    if (!values.empty()) return of_values(source, type, values, all);
    for (const Choice* target : all) values.insert(values.end(), target->values->begin(), target->values->end());
    for (const Json* value : values) source_.effort().spend(weight_of(*value));
    return {{ChangeKind::breaking, "",
             narrowed_or("is now limited to ", "is no longer limited to ") + values_in_words(values)}};
  }

  Fit fit_in(const Json& value, const Choice& source, const Candidates& targets) {
    Fit best = Fit::no;
    int matches = 0;
    const std::size_t weight = weight_of(value);
    for (const Choice* target : targets) {
      source_.effort().spend(weight);
      if (target->values && !target->values->contains(&value)) continue;
      spend_on(source, *target);
      const Fit fit = fit_of(value, source, *target);
      if (fit == Fit::no) continue;
      const bool is_sure = fit == Fit::yes && !unmatched(source, *target, false);
      ++matches;
      if (is_sure && !is_newly_exclusive(source, *target)) return Fit::yes;
      best = is_sure && matches == 1 ? Fit::yes : Fit::perhaps;
    }
    return best;
  }

  Gaps of_values(const Choice& source, Types type, const Conjunction& values, const Candidates& targets) {
    std::map<Fit, Conjunction> by_fit;
    for (const Json* value : values) {
      if (type_of(*value) != type) continue;
      spend_on(source, source);
      source_.effort().spend(weight_of(*value));
      if (fit_of(*value, source, source) != Fit::no) by_fit[fit_in(*value, source, targets)].push_back(value);
    }
    Gaps gaps;
    if (const Conjunction* lost = find_in(by_fit, Fit::no))
      gaps.insert(
          {ChangeKind::breaking, "", narrowed_or("no longer allows ", "now also allows ") + values_in_words(*lost)});
    const Conjunction* doubtful = find_in(by_fit, Fit::perhaps);
    if (doubtful == nullptr || !matters()) return gaps;
    const std::string lost = narrowed_or("may no longer allow ", "may now also allow ") + values_in_words(*doubtful);
    gaps.insert(unread_gap(source, *targets.front()).value_or(SchemaChange{ChangeKind::undecided, "", lost}));
    return gaps;
  }

  /// One target must allow all that the source does. If none does, several might together.
  Gaps of_candidates(const Choice& source, Types type, Candidates candidates, const Candidates& all) {
    if (type == type::object && candidates.size() > 1) candidates = likely_variants(source, candidates);
    std::vector<Gaps> failures;
    for (const Choice* target : candidates) {
      Gaps gaps = of_choices(source, type, *target);
      const auto overlaps = [&](const Choice* other) {
        return other != target && !are_apart(source, *other, type) && !are_apart(*target, *other, type);
      };
      if (matters() && passes(gaps) && is_newly_exclusive(source, *target) && std::ranges::any_of(all, overlaps))
        gaps.insert({ChangeKind::undecided, "", "has a oneOf whose branches may overlap"});
      if (passes(gaps)) return gaps;
      failures.push_back(std::move(gaps));
    }
    Gaps nearest = *std::ranges::min_element(failures, {}, &Gaps::size);
    const auto is_everywhere = [&](const SchemaChange& gap) {
      return gap.kind == ChangeKind::breaking &&
             std::ranges::all_of(failures, [&](const Gaps& gaps) { return gaps.contains(gap); });
    };
    if (!matters() || std::ranges::any_of(nearest, is_everywhere)) return nearest;
    return as_undecided(nearest, "its other branches may make up for that");
  }

  /// Whether no value of the type matches both.
  bool are_apart(const Choice& one, const Choice& other, Types type) {
    spend_on(one, other);
    if (have_separate_ranges(one, other, type)) return true;
    if (!other.values) return type == type::object && differ_in_a_required_member(one, other);
    return std::ranges::all_of(*other.values, [&](const Json* value) {
      spend_on(one, other);
      source_.effort().spend(weight_of(*value));
      return type_of(*value) != type || fit_of(*value, one, one) == Fit::no;
    });
  }

  /// Whether the member may have the same value in both.
  bool may_agree(const Choice& one, const Choice& other, const std::string& name) {
    spend_on(one, other);
    const std::vector<Choice>& theirs = other.owner->choices(other.member_schema(name));
    return std::ranges::any_of(one.owner->choices(one.member_schema(name)), [&](const Choice& mine) {
      return std::ranges::any_of(theirs, [&](const Choice& each) { return share_a_value(mine, each); });
    });
  }

  bool share_a_value(const Choice& one, const Choice& other) const {
    source_.effort().spend();
    if (!one.values || !other.values) return (one.types & other.types) != 0;
    return std::ranges::any_of(*one.values, [&](const Json* value) {
      source_.effort().spend(weight_of(*value));
      return other.values->contains(value);
    });
  }

  bool differ_in_a_required_member(const Choice& one, const Choice& other) {
    std::set<std::string> names = names_in(one, "required");
    names.merge(names_in(other, "required"));
    return !std::ranges::all_of(names, [&](const std::string& name) { return may_agree(one, other, name); });
  }

  /// The variants of a tagged union are told apart by members that have one fixed value.
  Candidates likely_variants(const Choice& source, const Candidates& candidates) {
    Candidates likely = candidates;
    for (const std::string& name : names_in(source, "properties")) {
      const std::vector<Choice>& tag = source_.choices(source.member_schema(name));
      if (tag.size() == 1 && tag[0].values && tag[0].values->size() == 1)
        std::erase_if(likely, [&](const Choice* target) { return !may_agree(source, *target, name); });
    }
    return likely.empty() ? candidates : likely;
  }

  std::set<std::string> names_in(const Choice& choice, std::string_view keyword) const {
    std::set<std::string> names = choice.names(keyword);
    for (const std::string& name : names) source_.effort().spend(1 + name.size() / 64);
    return names;
  }

  Gaps of_choices(const Choice& source, Types type, const Choice& target) {
    spend_on(source, target);
    Gaps gaps;
    for (const auto& [what, loose, tight, certain] : tightenings(source, target, type))
      gaps.insert({certain ? ChangeKind::breaking : ChangeKind::undecided, "", had(what, loose, tight)});
    if (const auto gap = unread_gap(source, target)) gaps.insert(*gap);
    if (type == type::object) add_members(source, target, gaps);
    if (type != type::array) return gaps;
    const std::size_t prefix = std::max(source.prefix_size(), target.prefix_size());
    const Conjunction most_items = source.all("maxItems");
    for (std::size_t index = 0; index <= prefix; ++index) {
      if (std::ranges::any_of(most_items, [&](const Json* most) { return *most <= index; })) break;
      spend_on(source, target);
      add_gaps(of_schemas(source.item_schema(index), target.item_schema(index)),
               index < prefix ? fmt::format("[{}]", index) : "[]", gaps);
    }
    return gaps;
  }

  /// Whether clients use members that it does not name: it is a map, or a nested object of no stated form.
  static bool is_open(const Choice& choice) {
    const Conjunction others = choice.others_schema();
    if (std::ranges::any_of(others, is_nothing)) return false;
    return !std::ranges::all_of(others, is_anything) ||
           (choice.all("properties").empty() && !has(choice.parts, &arguments_schema()));
  }

  /// For a member that only one of the two names. Clients neither send nor read one that the old schema lacks.
  Gaps of_lone_member(const Choice& source, const Choice& target, const std::string& name, bool is_new) {
    const Choice& other = is_new == source_is_old_ ? source : target;
    if (!matters()) return {};
    Gaps gaps;
    if (is_new) gaps.insert({ChangeKind::compatible, "", "is new"});
    if (is_new && !other.all("patternProperties").empty())
      return {{ChangeKind::undecided, "", "is new, and patternProperties may have covered it"}};
    if (!is_new && (role_ == Role::output || !is_open(other))) return {{ChangeKind::breaking, "", "is gone"}};
    const bool is_in_use = is_open(other) || names_in(other, "required").contains(name);
    if (is_in_use || (within_overlap_ && has_member_anywhere(source_.root(), name))) {
      Gaps found = of_schemas(source.member_schema(name), target.member_schema(name));
      gaps.merge(is_in_use ? std::move(found)
                           : as_undecided(found, "a call that is meant for another branch may have it"));
    }
    return gaps;
  }

  /// Whether some part of a schema names the member, or describes a map that may hold it.
  bool has_member_anywhere(const Json& part, const std::string& name) const {
    if (!part.is_structured()) return false;
    source_.effort().spend(1 + part.size());
    const Json& others = member(part, "additionalProperties");
    return member(part, "properties").contains(name) || has(list_at(part, "required"), name) ||
           (others.is_object() && !others.empty()) ||
           std::any_of(part.begin(), part.end(), [&](const Json& inner) { return has_member_anywhere(inner, name); });
  }

  void add_members(const Choice& source, const Choice& target, Gaps& gaps) {
    const std::set<std::string> in_source = names_in(source, "properties");
    const std::set<std::string> in_target = names_in(target, "properties");
    const std::set<std::string> given = names_in(source, "required");
    const std::set<std::string> demanded = names_in(target, "required");
    std::set<std::string> names = in_source;
    for (const auto* more : {&in_target, &demanded}) names.insert(more->begin(), more->end());
    for (const std::string& name : names) {
      spend_on(source, target);
      const bool is_lone = in_source.contains(name) != in_target.contains(name);
      const bool is_new = is_lone && in_target.contains(name) == source_is_old_;
      Gaps own = is_lone ? of_lone_member(source, target, name, is_new)
                         : of_schemas(source.member_schema(name), target.member_schema(name));
      if (demanded.contains(name) && !given.contains(name) && (!is_lone || (is_new && matters()))) {
        own.erase({ChangeKind::compatible, "", "is new"});
        own.insert({ChangeKind::breaking, "", is_new ? "is new, and required" : words_for_requirement()});
      }
      add_gaps(own, "." + name, gaps);
    }
    add_other_members(source, target, gaps);
  }

  std::string words_for_requirement() const {
    return narrowed_or("is now ", "is no longer ") + (role_ == Role::input ? "required" : "guaranteed");
  }

  void add_other_members(const Choice& source, const Choice& target, Gaps& gaps) {
    const Conjunction demands = target.others_schema();
    const Conjunction offers = source.others_schema();
    if (std::ranges::any_of(offers, is_nothing)) return;
    if (std::ranges::none_of(demands, is_nothing)) return add_gaps(of_schemas(offers, demands), ".*", gaps);
    // A client ignores the members of a result that it does not know.
    if (role_ == Role::input || !matters())
      gaps.insert(
          {ChangeKind::breaking, "", narrowed_or("no longer allows", "now allows") + " members that it does not name"});
  }

  Schema& source_;
  Schema& target_;
  Role role_;
  bool source_is_old_;
  /// Whether the place that is being compared lies in a branch of the old input that overlaps another.
  bool within_overlap_ = false;
  Sameness same_{source_, target_};
  Assumptions<std::tuple<Conjunction, Conjunction, bool>, Gaps> known_;
};

}  // namespace

std::vector<SchemaChange> compare_constraints(Schema& before, Schema& after, Role role) {
  if (Sameness(before, after).of_schemas(before.root(), after.root())) return {};
  Gaps losses = Inclusion(before, after, role, true).of_roots();
  Gaps gains = Inclusion(after, before, role, false).of_roots();
  if (role == Role::output) std::swap(losses, gains);
  std::vector<SchemaChange> changes(losses.begin(), losses.end());
  for (const SchemaChange& gain : gains) {
    const auto says_the_same = [&](const SchemaChange& loss) {
      return loss.place == gain.place && loss.words.starts_with(gain.words);
    };
    if (std::ranges::none_of(changes, says_the_same))
      changes.push_back({ChangeKind::compatible, gain.place, gain.words});
  }
  if (changes.empty()) changes.push_back({ChangeKind::compatible, "", "has changed in a way that breaks no client"});
  return changes;
}

}  // namespace mcpcanary::contract
