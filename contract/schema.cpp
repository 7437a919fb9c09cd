#include "contract/schema.hpp"

#include <cmath>

#include "base/text.hpp"

namespace mcpcanary::contract {
namespace {

struct Keyword {
  Holds holds;
  bool is_read = true;
};

const Keyword& keyword_called(std::string_view called) {
  using enum Holds;
  static const Keyword unknown{note};
  // clang-format off
  static const std::map<std::string_view, Keyword> keywords = {
      {"$schema", {name}}, {"$id", {name}}, {"$anchor", {name}}, {"$defs", {name}},
      {"definitions", {name}}, {"$dynamicAnchor", {name}}, {"$recursiveAnchor", {name}},
      {"$ref", {reference}}, {"$dynamicRef", {reference, false}}, {"$recursiveRef", {reference, false}},
      {"type", {types}}, {"nullable", {flag}}, {"enum", {values}}, {"const", {data}},
      {"allOf", {schemas}}, {"anyOf", {schemas}}, {"oneOf", {schemas}},
      {"not", {schema, false}}, {"if", {schema, false}}, {"then", {schema, false}}, {"else", {schema, false}},
      {"minimum", {number}}, {"maximum", {number}}, {"exclusiveMinimum", {number}}, {"exclusiveMaximum", {number}},
      {"multipleOf", {number}},
      {"minLength", {number}}, {"maxLength", {number}}, {"pattern", {text}}, {"format", {text}},
      {"items", {schema}}, {"prefixItems", {schemas}}, {"additionalItems", {schema}}, {"uniqueItems", {flag}},
      {"minItems", {number}}, {"maxItems", {number}}, {"unevaluatedItems", {schema, false}},
      {"contains", {schema, false}}, {"minContains", {number, false}}, {"maxContains", {number, false}},
      {"properties", {by_name}}, {"required", {names}}, {"additionalProperties", {schema}},
      {"minProperties", {number}}, {"maxProperties", {number}}, {"unevaluatedProperties", {schema, false}},
      {"patternProperties", {by_name, false}}, {"propertyNames", {schema, false}}, {"dependencies", {by_name, false}},
      {"dependentSchemas", {by_name, false}}, {"dependentRequired", {data, false}}};
  // clang-format on
  const auto found = keywords.find(called);
  return found == keywords.end() ? unknown : found->second;
}

constexpr auto type_names = std::to_array<std::pair<const char*, Types>>({{"string", type::string},
                                                                          {"number", type::number},
                                                                          {"integer", type::integer},
                                                                          {"boolean", type::boolean},
                                                                          {"array", type::array},
                                                                          {"object", type::object},
                                                                          {"null", type::null}});

/// Empty if it holds anything but names of types.
std::optional<Types> types_named(const Json& names) {
  if (names.is_null() || names.is_object()) return std::nullopt;
  Types types = 0;
  for (const Json& name : names) {
    const auto* const known = std::ranges::find_if(type_names, [&](const auto& entry) { return name == entry.first; });
    if (known == type_names.end()) return std::nullopt;
    types |= known->second;
  }
  return types;
}

bool is_well_formed(std::string_view keyword, const Json& value) {
  switch (keyword_called(keyword).holds) {
    case Holds::types:
      return types_named(value).has_value();
    case Holds::number:
      // In draft 4 these two only qualify minimum and maximum.
      return value.is_number() || (value.is_boolean() && keyword.starts_with("exclusive"));
    case Holds::flag:
      return value.is_boolean();
    case Holds::text:
    case Holds::reference:
      return value.is_string();
    case Holds::names:
      return value.is_array() && std::ranges::all_of(value, &Json::is_string);
    case Holds::values:
    case Holds::schemas:
      return value.is_array();
    case Holds::schema:
      return value.is_object() || value.is_boolean() || (value.is_array() && keyword == "items");
    case Holds::by_name:
      return value.is_object();
    default:
      return true;
  }
}

const Json* well_formed(const Json& schema, std::string_view keyword) {
  const auto found = schema.find(keyword);
  return found != schema.end() && is_well_formed(keyword, *found) ? &*found : nullptr;
}

/// Beside patternProperties it holds only for some names, and so is left to the comparison of that keyword.
const Json* additional_properties(const Json& schema) {
  return schema.contains("patternProperties") ? nullptr : well_formed(schema, "additionalProperties");
}

const Json::array_t& prefix_of(const Json& schema) {
  return list_at(schema, schema.contains("prefixItems") ? "prefixItems" : "items");
}

void limit_to(Values listed, Choice& choice) {
  if (choice.values) std::erase_if(listed, [&](const Json* value) { return !choice.values->contains(value); });
  Types types = 0;
  for (const Json* value : listed) types |= type_of(*value);
  choice.types &= types;
  choice.values = std::make_shared<Values>(std::move(listed));
}

}  // namespace

void Effort::spend(std::size_t steps) {
  if (steps > left_) {
    left_ = 0;
    throw TooComplex();
  }
  left_ -= steps;
}

Effort::Level::Level(Effort& effort) : effort_(effort) {
  effort.spend();
  if (effort.depth_ == limits::schema_depth) throw TooComplex();
  ++effort.depth_;
}

std::size_t weight_of(const Json& value) {
  std::size_t weight = 1 + (value.is_string() ? value.get_ref<const std::string&>().size() / 8 : 0);
  if (!value.is_structured()) return weight;
  for (const auto& item : value.items())
    weight += (value.is_object() ? item.key().size() / 8 : 0) + weight_of(item.value());
  return weight;
}

Holds what_it_holds(std::string_view keyword) { return keyword_called(keyword).holds; }

Types type_of(const Json& value) {
  if (value.is_number()) return std::trunc(value.get<double>()) == value.get<double>() ? type::integer : type::fraction;
  return *types_named(value.type_name());
}

std::string types_in_words(Types types) {
  if (types == type::any) return "any";
  std::vector<std::string> names;
  if ((types & type::fraction) != 0) types |= type::integer;
  for (const auto& [name, bits] : type_names) {
    if ((types & bits) != bits) continue;
    names.emplace_back(name);
    types &= ~bits;
  }
  return names.empty() ? "none" : join(names, " or ");
}

std::string values_in_words(const Conjunction& values) {
  constexpr std::size_t most = 10;
  std::vector<std::string> texts;
  for (std::size_t nth = 0; nth < std::min(values.size(), most); ++nth)
    texts.push_back(truncate(dump(*values[nth]), 100));
  return texts.empty() ? "none" : join_some(texts, most, values.size() - texts.size());
}

Conjunction Choice::all(std::string_view keyword) const {
  Conjunction found;
  for (const Json* part : parts) {
    if (const Json* value = well_formed(*part, keyword)) found.push_back(value);
  }
  return found;
}

std::set<std::string> Choice::names(std::string_view keyword) const {
  std::set<std::string> found;
  for (const Json* value : all(keyword)) {
    for (const auto& item : value->items()) found.insert(value->is_array() ? as_text(item.value()) : item.key());
  }
  return found;
}

Conjunction Choice::member_schema(const std::string& name) const {
  Conjunction schemas;
  for (const Json* part : parts) {
    const Json& named = member(*part, "properties");
    if (const Json* schema = named.contains(name) ? &named[name] : additional_properties(*part))
      schemas.push_back(schema);
  }
  return schemas;
}

Conjunction Choice::others_schema() const {
  Conjunction schemas;
  for (const Json* part : parts) {
    if (const Json* schema = additional_properties(*part)) schemas.push_back(schema);
  }
  return schemas;
}

std::size_t Choice::prefix_size() const {
  std::size_t size = 0;
  for (const Json* part : parts) size = std::max(size, prefix_of(*part).size());
  return size;
}

Conjunction Choice::item_schema(std::size_t index) const {
  Conjunction schemas;
  for (const Json* part : parts) {
    const Json::array_t& prefix = prefix_of(*part);
    const Json* rest = well_formed(*part, member(*part, "items").is_array() ? "additionalItems" : "items");
    if (const Json* schema = index < prefix.size() ? &prefix[index] : rest) schemas.push_back(schema);
  }
  return schemas;
}

Schema::Schema(const Json& root, Effort& effort) : root_(root), effort_(effort) { find_addresses(root); }

void Schema::find_addresses(const Json& part) {
  if (!part.is_structured()) return;
  const std::string id = text_at(part, "$id");
  has_bases_ |= &part != &root_ && !id.empty() && !id.starts_with('#');
  has_anchors_ |= !id.empty() || part.contains("$anchor") || part.contains("$dynamicAnchor") ||
                  part.contains("$dynamicRef") || part.contains("$recursiveRef");
  for (const Json& inner : part) find_addresses(inner);
}

const Json* Schema::referent(const Json& schema) const {
  if (has_bases_ || !schema.contains("$ref")) return nullptr;
  const std::string reference = text_at(schema, "$ref");
  effort_.spend(4 + reference.size() / 16);
  return value_at_fragment(root_, reference);
}

const std::vector<Choice>& Schema::choices(const Conjunction& schemas) {
  effort_.spend(1 + schemas.size());
  if (const auto* known = find_in(choices_, schemas)) return *known;
  std::vector<Choice> found(1);
  found.front().owner = this;
  for (const Json* schema : schemas) add(*schema, found);
  return choices_[schemas] = std::move(found);
}

void Schema::constrain(const Json& schema, Choice& choice) const {
  choice.parts.push_back(&schema);
  choice.weight += 2 + weight_of(member(schema, "pattern")) + weight_of(member(schema, "format"));
  if (!schema.is_object()) return choice.unread.push_back({&schema, ""});
  for (const auto& item : schema.items()) {
    const bool leads_nowhere = item.key() == "$ref" && referent(schema) == nullptr;
    if (!keyword_called(item.key()).is_read || !is_well_formed(item.key(), item.value()) || leads_nowhere)
      choice.unread.push_back({&schema, item.key()});
  }
  if (const Json* names = well_formed(schema, "type"))
    choice.types &= *types_named(*names) | (member(schema, "nullable") == true ? type::null : 0);
  if (const Json* only = well_formed(schema, "const")) limit_to({only}, choice);
  if (const Json* listed = well_formed(schema, "enum")) {
    Values values;
    for (const Json& value : *listed) values.insert(&value);
    limit_to(std::move(values), choice);
  }
}

void Schema::add(const Json& schema, std::vector<Choice>& choices) {
  const Effort::Level level(effort_);
  if (schema == false) choices.clear();
  if (schema.is_boolean()) return;
  std::size_t weight = 1 + schema.size();
  for (const char* keyword : {"const", "enum", "required", "type"}) weight += weight_of(member(schema, keyword));
  effort_.spend(weight);
  bool is_new = false;
  for (Choice& choice : choices) {
    effort_.spend(weight + choice.parts.size() / 8);
    if (has(choice.parts, &schema)) continue;
    is_new = true;
    constrain(schema, choice);
  }
  // This also ends a reference that leads in a circle.
  if (!is_new) return;
  std::erase_if(choices, [](const Choice& choice) { return choice.types == 0; });
  if (const Json* target = referent(schema)) add(*target, choices);
  for (const Json& part : list_at(schema, "allOf")) add(part, choices);
  for (const char* keyword : {"anyOf", "oneOf"}) {
    if (const Json* branches = well_formed(schema, keyword)) add_branches(*branches, choices);
  }
}

void Schema::add_branches(const Json& branches, std::vector<Choice>& choices) {
  std::vector<Choice> all;
  for (const Json& branch : branches) {
    for (const Choice& choice : choices) effort_.spend(1 + choice.parts.size() / 8 + choice.unread.size());
    std::vector<Choice> taken = choices;
    add(branch, taken);
    std::ranges::move(taken, std::back_inserter(all));
    if (all.size() > limits::schema_choices) throw TooComplex();
  }
  choices = std::move(all);
}

}  // namespace mcpcanary::contract
