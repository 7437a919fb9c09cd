#include "contract/notes.hpp"

#include "base/text.hpp"
#include "contract/words.hpp"

namespace mcpcanary::contract {
namespace {

/// All that a schema says of one place in a value, in whichever branch or definition.
struct Place {
  std::set<const Json*> parts;
  /// By keyword.
  std::map<std::string, std::set<std::string>> notes;
  /// By the step that leads there, such as ".name" or "[]".
  std::map<std::string, Conjunction> inner;

  void gather(const Schema& document, const Json& schema) {
    const Effort::Level level(document.effort());
    if (!schema.is_object() || !parts.insert(&schema).second) return;
    if (const Json* target = document.referent(schema)) gather(document, *target);
    for (const auto& item : schema.items()) add(document, item.key(), item.value());
  }

  void add(const Schema& document, const std::string& keyword, const Json& value) {
    const Holds holds = what_it_holds(keyword);
    document.effort().spend(1 + value.size());
    if (holds == Holds::note) {
      const std::string text = as_text(value);
      document.effort().spend(text.size() / 16);
      notes[keyword].insert(text);
    } else if (holds == Holds::by_name && value.is_object()) {
      for (const auto& item : value.items()) inner["." + item.key()].push_back(&item.value());
    } else if (holds >= Holds::schema && value.is_array()) {
      for (const Json& schema : value) add_schema(document, keyword, schema);
    } else if (holds >= Holds::schema) {
      add_schema(document, keyword, value);
    }
  }

  void add_schema(const Schema& document, const std::string& keyword, const Json& schema) {
    if (keyword == "contains" || contains(lower(keyword), "items")) return inner["[]"].push_back(&schema);
    if (keyword.starts_with("property") || keyword.ends_with("Properties")) return inner[".*"].push_back(&schema);
    gather(document, schema);
  }
};

class NoteComparison {
 public:
  NoteComparison(const Schema& before, const Schema& after) : before_(before), after_(after) {}

  std::vector<SchemaChange> run() {
    compare({&before_.root()}, {&after_.root()}, "");
    compare_unused(before_.root(), after_.root(), "");
    return std::move(changes_);
  }

 private:
  void compare(const Conjunction& before, const Conjunction& after, const std::string& place) {
    const Effort::Level level(after_.effort());
    Place was;
    Place is;
    for (const Json* schema : before) was.gather(before_, *schema);
    for (const Json* schema : after) is.gather(after_, *schema);
    if (!compared_.emplace(was.parts, is.parts).second) return;
    reached_.insert(is.parts.begin(), is.parts.end());
    for (const auto& note : was.notes) is.notes.try_emplace(note.first);
    for (const auto& [keyword, texts] : is.notes) {
      // A new place is a change by itself. Only its description is worth a line more.
      if (texts == was.notes[keyword] || (before.empty() && keyword != "description")) continue;
      const std::string old_text = join(was.notes[keyword], " | ");
      const std::string new_text = join(texts, " | ");
      after_.effort().spend((old_text.size() + new_text.size()) / 4);
      changes_.push_back(
          {kind_of_note(keyword), place, "changed its " + keyword + ": " + word_diff(old_text, new_text)});
    }
    for (const auto& [step, schemas] : is.inner)
      compare(was.inner[step], schemas, truncate(place + step, longest_place));
  }

  /// A definition that nothing refers to is sent to the model all the same.
  void compare_unused(const Json& before, const Json& after, const std::string& pointer) {
    if (!after.is_structured()) return;
    for (const auto& item : after.items()) {
      const bool by_index = after.is_array() && before.is_array() && std::stoul(item.key()) < before.size();
      const Json& earlier = by_index ? before[std::stoul(item.key())] : member(before, item.key());
      const std::string inner = truncate(pointer + "." + item.key(), longest_place);
      const bool is_definition = pointer.ends_with(".$defs") || pointer.ends_with(".definitions");
      if (is_definition && !reached_.contains(&item.value()))
        compare(earlier.is_null() ? Conjunction() : Conjunction{&earlier}, {&item.value()}, inner);
      compare_unused(earlier, item.value(), inner);
    }
  }

  static constexpr std::size_t longest_place = 300;
  const Schema& before_;
  const Schema& after_;
  std::set<std::pair<std::set<const Json*>, std::set<const Json*>>> compared_;
  std::set<const Json*> reached_;
  std::vector<SchemaChange> changes_;
};

}  // namespace

ChangeKind kind_of_note(std::string_view keyword) {
  return has(std::array{"description", "title", "name", "examples", "example", "$comment"}, keyword)
             ? ChangeKind::wording
             : ChangeKind::compatible;
}

std::vector<SchemaChange> compare_notes(const Schema& before, const Schema& after) {
  return NoteComparison(before, after).run();
}

}  // namespace mcpcanary::contract
