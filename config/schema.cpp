#include "config/schema.hpp"

#include "base/json.hpp"
#include "config/key_help.hpp"
#include "config/parts.hpp"

namespace mcpcanary {
namespace {

/// A file that leads the readers down every branch that depends on a value. They enter absent mappings by themselves.
Json sample_with(const Json& checks) {
  Json sample = {{"defaults", checks}, {"targets", Json::array({checks})}, {"maintenance", Json::array({nullptr})}};
  for (const std::string& type : names_of<CredentialType>())
    sample["credentials"][Shape::any_key + type] = {{"type", type}, {"auth_method", "none"}};
  for (const std::string& type : names_of<ReceiverType>()) sample["receivers"].push_back({{"type", type}});
  return sample;
}

Shape shape_of_configuration() {
  const Json short_forms = Json::parse(R"({"read": "file:///a", "checks": [{"steps": [{"expect": [{}]}]}]})");
  const Json long_forms = {{"read", Json::object()}, {"sign_in", Json::object()}, {"traffic", {{"total", "a"}}}};
  Shape shape;
  for (const Json& checks : {short_forms, long_forms}) {
    Problems ignored;
    Source source{"", "", {[](const std::string&) { return std::nullopt; }, false}, ignored};
    FollowedFiles files(source.options);
    Settings settings;
    Section::visit(
        source, *parse_document(dump(sample_with(checks)), "", ignored), "", 1,
        [&](Section& root) { read_root(root, settings, files); }, &shape);
  }
  return shape;
}

Json reference(const std::string& name) { return {{"$ref", "#/definitions/" + name}}; }
Json any_of(const std::vector<Json>& schemas) { return {{"anyOf", schemas}}; }
Json matching(const char* pattern) { return {{"type", "string"}, {"pattern", pattern}}; }
Json of_type(const char* type) { return {{"type", type}}; }
Json list_of(const Json& item) { return {{"type", {"array", "null"}}, {"items", item}}; }

Json definitions() {
  const Json variable = reference("variable");
  return {
      {"variable", matching(R"(\$\{[A-Za-z0-9_]+\})")},
      // YAML takes an id such as 12345 for a number, and mcpcanary takes it as it is spelt.
      {"text", any_of({{{"type", "string"}, {"minLength", 1}}, of_type("number"), of_type("boolean")})},
      {"boolean",
       any_of({of_type("boolean"), variable,
               matching("^([Tt][Rr][Uu][Ee]|[Ff][Aa][Ll][Ss][Ee]|[Yy][Ee][Ss]|[Nn][Oo]|[Oo]([Nn]|[Ff][Ff]))$")})},
      {"duration", any_of({matching(R"(^\s*(0|([0-9.]+(ms|s|m|h|d))+)\s*$)"), {{"const", 0}}, variable})},
      {"url", any_of({matching(R"(^\s*[Hh][Tt][Tt][Pp][Ss]?://)"), variable})},
  };
}

/// The keys that every one of the visits required. A secret may come from its file instead.
std::vector<Json> requirements(const Shape& shape, const std::optional<std::string>& type) {
  std::optional<std::set<std::string>> common;
  for (const Shape::Visit& visit : shape.visits) {
    if (type && visit.type != *type) continue;
    if (!common) common = visit.required;
    std::erase_if(*common, [&](const std::string& key) { return !visit.required.contains(key); });
  }
  std::vector<Json> rules;
  for (const std::string& key : common.value_or(std::set<std::string>())) {
    const auto require = [](const std::string& name) { return Json{{"required", Json::array({name})}}; };
    const bool has_file = shape.keys.contains(key + "_file");
    rules.push_back(has_file ? any_of({require(key), require(key + "_file")}) : require(key));
  }
  return rules;
}

/// What differs with a credential's or receiver's `type`.
Json rule_for_type(const Shape& shape, const Shape::Visit& visit) {
  Json condition = {{"properties", {{"type", {{"const", visit.type}}}}}};
  if (shape.keys.at("type").fallback != visit.type || visit.required.contains("type"))
    condition["required"] = Json::array({"type"});
  Json rule = {{"properties", Json::object()}};
  for (const auto& key : shape.keys) {
    if (!visit.known.contains(key.first)) rule["properties"][key.first] = false;
  }
  if (const auto required = requirements(shape, visit.type); !required.empty()) rule["allOf"] = required;
  return {{"if", condition}, {"then", rule}};
}

Json schema_of(const Shape& shape, const std::string& name);

Json default_of(const Shape& shape) {
  const std::string text = shape.fallback.value_or("");
  const bool is_text = shape.forms.contains(Shape::Form::text) || shape.forms.contains(Shape::Form::duration);
  return is_text ? Json(text) : parse_json(text).value_or(Json());
}

Json mapping_schema(const Shape& shape, const std::string& name) {
  Json schema = {{"type", {"object", "null"}}, {"additionalProperties", false}};
  std::vector<Json> rules = requirements(shape, std::nullopt);
  for (const auto& [key, inner] : shape.keys) {
    if (key == Shape::any_key) {
      schema["additionalProperties"] = schema_of(inner, name);
      continue;
    }
    Json& property = schema["properties"][key] = schema_of(inner, key);
    property["description"] = inner.holds.empty()
                                  ? key_help(name, key)
                                  : fmt::format("A file that holds {}. It is read at each use.", inner.holds);
    const bool is_required = std::all_of(shape.visits.begin(), shape.visits.end(),
                                         [&key = key](const auto& visit) { return visit.required.contains(key); });
    if (inner.fallback && !is_required) property["default"] = default_of(inner);
  }
  std::set<std::string> types = {""};
  for (const Shape::Visit& visit : shape.visits) {
    if (types.insert(visit.type).second) rules.push_back(rule_for_type(shape, visit));
  }
  if (!rules.empty()) schema["allOf"] = rules;
  return schema;
}

std::vector<Json> alternatives_for(Shape::Form form, const Shape& shape, const std::string& name) {
  std::vector<Json> text = {reference("text")};
  if (!shape.choices.empty()) text = {{{"enum", shape.choices}}, reference("variable")};
  switch (form) {
    case Shape::Form::text:
      return text;
    case Shape::Form::boolean:
      return {reference("boolean")};
    case Shape::Form::integer:
      return {{{"type", "integer"}, {"minimum", shape.least}}, matching("^[0-9]+$"), reference("variable")};
    case Shape::Form::duration:
      return {reference("duration")};
    case Shape::Form::url:
      return {reference("url")};
    case Shape::Form::off:
      return {{{"enum", {false, "off", "false"}}}};
    case Shape::Form::texts:
      return {list_of(any_of(text)), any_of(text)};
    case Shape::Form::mapping:
      return {mapping_schema(shape, name)};
    case Shape::Form::mappings:
      return {list_of(mapping_schema(shape, name))};
    case Shape::Form::any_mapping:
      return {{{"type", {"object", "null"}}}};
    case Shape::Form::any:
      return {Json::object()};
  }
  return {};
}

Json schema_of(const Shape& shape, const std::string& name) {
  std::vector<Json> alternatives;
  for (const Shape::Form form : shape.forms) {
    for (Json& alternative : alternatives_for(form, shape, name)) alternatives.push_back(std::move(alternative));
  }
  // Draft 7 ignores a description that stands beside a $ref.
  return alternatives.size() == 1 && !alternatives[0].contains("$ref") ? alternatives[0] : any_of(alternatives);
}

}  // namespace

Json configuration_schema() {
  Json schema = mapping_schema(shape_of_configuration(), "");
  schema.update({{"$schema", "http://json-schema.org/draft-07/schema#"},
                 {"title", "mcpcanary's configuration"},
                 {"description", "`mcpcanary validate` checks more, such as files, variables and how keys combine."},
                 {"type", "object"},
                 {"patternProperties", {{"^x-", true}}},
                 {"definitions", definitions()}});
  return schema;
}

}  // namespace mcpcanary
