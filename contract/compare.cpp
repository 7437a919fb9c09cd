#include "contract/compare.hpp"

#include "base/text.hpp"
#include "contract/notes.hpp"
#include "contract/words.hpp"

namespace mcpcanary::contract {
namespace {

/// A prompt's arguments say what an input schema of optional and required members would.
Json schema_of_arguments(const Json& prompt) {
  Json schema = {{"properties", Json::object()}, {"required", Json::array()}};
  for (const Json& argument : list_at(prompt, "arguments")) {
    const std::string name = text_at(argument, "name");
    Json& property = schema["properties"][name] = Json::object();
    for (const char* note : {"title", "description"}) {
      if (!member(argument, note).is_null()) property[note] = argument[note];
    }
    if (member(argument, "required") == true) schema["required"].push_back(name);
  }
  return schema;
}

/// "the parameter filter.tags[]"
std::string place_in_words(const std::string& place, std::string_view whole, std::string_view part) {
  if (place.empty()) return fmt::format("the {}", whole);
  return fmt::format("the {} {}", part, place.starts_with('.') ? place.substr(1) : place);
}

class Comparison {
 public:
  explicit Comparison(const std::vector<Secret>& secrets) : secrets_(secrets) {
    effort_.grant(limits::comparison_steps);
  }

  /// `compare` is given each pair of items with the same name.
  template <class Map, class Compare>
  void of_lists(const char* noun, const Map& before, const Map& after, Compare compare) {
    std::map<std::string, std::pair<const typename Map::mapped_type*, const typename Map::mapped_type*>> pairs;
    for (const auto& [name, item] : before) pairs[redact(name, secrets_)].first = &item;
    for (const auto& [name, item] : after) pairs[redact(name, secrets_)].second = &item;
    for (const auto& [name, pair] : pairs) {
      item_ = {.noun = noun, .name = name};
      if (pair.first == nullptr) add(ChangeKind::compatible, "it is new");
      if (pair.second == nullptr) add(ChangeKind::breaking, "it is gone");
      if (pair.first != nullptr && pair.second != nullptr) compare(*pair.first, *pair.second);
    }
  }

  void of_tools(const ToolDigest& old_tool, const ToolDigest& new_tool, bool only_changed_parts) {
    const bool schemas = !only_changed_parts || old_tool.schemas != new_tool.schemas;
    const bool prose = !only_changed_parts || old_tool.description != new_tool.description;
    if (!old_tool.definition || !new_tool.definition) {
      if (old_tool.schemas != new_tool.schemas)
        add(ChangeKind::undecided, "its schemas have changed, and one of the two definitions was not kept");
      if (old_tool.description != new_tool.description)
        add(ChangeKind::wording, "its description has changed, and one of the two definitions was not kept");
      return;
    }
    // Equal definitions share one text.
    if (old_tool.definition == new_tool.definition || (!schemas && !prose)) return;
    effort_.grant(2 * (old_tool.definition->size() + new_tool.definition->size()));
    const Json before = without_secrets(definition_of(old_tool), secrets_);
    const Json after = without_secrets(definition_of(new_tool), secrets_);
    if (before["name"] != after["name"]) add(ChangeKind::breaking, "it is now called " + dump(after["name"]));
    of_notes(before, after, {"title"});
    of_task_support(before, after);
    if (prose) of_notes(before, after, {"description"});
    if (prose) of_annotations(before, after);
    if (schemas) of_schemas(member(before, "inputSchema"), member(after, "inputSchema"), Role::input, "parameter");
    if (schemas) of_outputs(member(before, "outputSchema"), member(after, "outputSchema"));
  }

  void of_items(const std::string& old_text, const std::string& new_text) {
    if (old_text == new_text) return;
    effort_.grant(2 * (old_text.size() + new_text.size()));
    const Json before = without_secrets(Json::parse(old_text), secrets_);
    const Json after = without_secrets(Json::parse(new_text), secrets_);
    of_notes(before, after, {"name", "title", "description"});
    of_annotations(before, after);
    if (const Json& type = member(before, "mimeType"); type != member(after, "mimeType")) {
      add(type.is_null() ? ChangeKind::compatible : ChangeKind::breaking,
          fmt::format("it changed its mimeType from {} to {}", dump(type), dump(member(after, "mimeType"))));
    }
    of_schemas(schema_of_arguments(before), schema_of_arguments(after), Role::input, "argument");
  }

  ContractDiff finish() {
    std::ranges::stable_sort(diff_.changes, std::greater(), &ContractChange::kind);
    return std::move(diff_);
  }

 private:
  void add(ChangeKind kind, const std::string& detail) {
    diff_.changes.push_back({kind, item_.noun, visible(item_.name), visible(detail)});
    ++diff_.counts.at(static_cast<std::size_t>(kind));
  }

  void of_note(const Json& before, const Json& after, const std::string& key, const std::string& called) {
    const auto text_of = [&](const Json& item) { return member(item, key).is_null() ? "" : as_text(item[key]); };
    if (text_of(before) != text_of(after))
      add(kind_of_note(key), "it changed its " + called + ": " + word_diff(text_of(before), text_of(after)));
  }

  void of_notes(const Json& before, const Json& after, std::initializer_list<const char*> keys) {
    for (const char* key : keys) of_note(before, after, key, key);
  }

  void of_annotations(const Json& before, const Json& after) {
    const Json& was = member(before, "annotations");
    const Json& is = member(after, "annotations");
    if (!(was.is_object() || was.is_null()) || !(is.is_object() || is.is_null()))
      return of_notes(before, after, {"annotations"});
    std::set<std::string> keys;
    for (const Json* annotations : {&was, &is}) {
      for (const auto& item : annotations->items()) keys.insert(item.key());
    }
    for (const std::string& key : keys) of_note(was, is, key, "annotation " + key);
  }

  /// A client calls a tool either plainly or as a task, and only "optional" allows both.
  void of_task_support(const Json& before, const Json& after) {
    const auto support = [](const Json& tool) {
      const std::string stated = text_at(member(tool, "execution"), "taskSupport");
      return stated.empty() ? "forbidden" : stated;
    };
    if (support(before) == support(after)) return;
    add(support(after) == "optional" ? ChangeKind::compatible : ChangeKind::breaking,
        fmt::format("it changed its taskSupport from {} to {}", support(before), support(after)));
  }

  void of_outputs(const Json& before, const Json& after) {
    if (before.is_null() == after.is_null()) return of_schemas(before, after, Role::output, "output");
    if (after.is_null()) return add(ChangeKind::breaking, "its outputSchema is gone, so no output is guaranteed");
    add(ChangeKind::compatible, "it now has an outputSchema");
  }

  void of_schemas(const Json& old_root, const Json& new_root, Role role, std::string_view part) {
    static const Json anything = true;
    if (old_root == new_root) return;
    const char* whole = role == Role::input ? "input" : "output";
    try {
      Schema before(old_root.is_null() ? anything : old_root, effort_);
      Schema after(new_root.is_null() ? anything : new_root, effort_);
      std::vector<SchemaChange> changes = compare_constraints(before, after, role);
      std::ranges::move(compare_notes(before, after), std::back_inserter(changes));
      if (changes.empty())
        changes.push_back({ChangeKind::compatible, "", "is written differently, and means the same"});
      for (const auto& [kind, place, words] : changes) add(kind, place_in_words(place, whole, part) + " " + words);
    } catch (const TooComplex&) {
      add(ChangeKind::undecided, fmt::format("the {} is too complex to compare", whole));
      if (diff_.problem.empty())
        diff_.problem = diff_.changes.back().item() + " has a schema that is too complex to compare";
    }
  }

  const std::vector<Secret>& secrets_;
  Effort effort_;
  /// The one that is being compared.
  ContractChange item_;
  ContractDiff diff_;
};

}  // namespace

ContractDiff compare(const Contract& before, const Contract& after, const std::vector<Secret>& secrets) {
  Comparison comparison(secrets);
  if (before.tools && after.tools) {
    comparison.of_lists("tool", *before.tools, *after.tools, [&](const ToolDigest& one, const ToolDigest& other) {
      comparison.of_tools(one, other, false);
    });
  }
  for (const List* list : other_lists) {
    if (before.others.contains(list->key) && after.others.contains(list->key))
      comparison.of_lists(list->noun, before.others.at(list->key), after.others.at(list->key),
                          std::bind_front(&Comparison::of_items, &comparison));
  }
  return comparison.finish();
}

ContractDiff compare_changed_parts(const ToolDigests& before, const ToolDigests& after,
                                   const std::vector<Secret>& secrets) {
  Comparison comparison(secrets);
  std::array<ToolDigests, 2> in_both;
  for (const auto& [name, tool] : after) {
    if (before.contains(name)) in_both[0][name] = before.at(name), in_both[1][name] = tool;
  }
  comparison.of_lists("tool", in_both[0], in_both[1],
                      [&](const ToolDigest& one, const ToolDigest& other) { comparison.of_tools(one, other, true); });
  return comparison.finish();
}

ContractDiff abridged(ContractDiff diff) {
  constexpr std::size_t most_changes = 50;
  constexpr std::size_t longest_detail = 2000;
  if (diff.changes.size() > most_changes) diff.changes.resize(most_changes);
  diff.changes.shrink_to_fit();
  for (ContractChange& change : diff.changes) {
    change.name = truncate(change.name, limits::quoted_bytes);
    change.detail = truncate(change.detail, longest_detail);
  }
  return diff;
}

Json as_json(const ContractDiff& diff) {
  Json changes = Json::array();
  for (const ContractChange& change : diff.changes)
    changes.push_back({{"kind", change.kind}, {"item", change.noun}, {"name", change.name}, {"detail", change.detail}});
  Json counts = Json::object();
  for_each_enumerator<ChangeKind>([&](ChangeKind kind, const char* name) { counts[name] = diff.count(kind); });
  const bool incomplete = !diff.breaks() && !diff.problem.empty();
  return {{"verdict", incomplete       ? "undecided"
                      : diff.gravest() ? name_of(*diff.gravest())
                                       : "same"},
          {"breaking", diff.breaks()},
          {"counts", counts},
          {"changes", changes},
          {"problem", text_or_null(diff.problem)}};
}

}  // namespace mcpcanary::contract
