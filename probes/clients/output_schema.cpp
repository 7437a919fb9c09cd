#include "probes/clients/output_schema.hpp"

#include <cmath>
#include <map>

#include "base/json.hpp"
#include "base/text.hpp"

#include <valijson/adapters/nlohmann_json_adapter.hpp>
#include <valijson/schema_parser.hpp>
#include <valijson/validator.hpp>

namespace mcpcanary::clients {
namespace {

/// The Go SDK does not read a tool's outputSchema.
constexpr Set compilers = typescript | python;

enum class Holds { type, number, data, values, names, schema, schemas, schemas_by_name };

/// The keywords that are checked. `pattern` and `format` are not among them: Valijson would run a server's regular
/// expression with backtracking, and overflow the stack on a long text.
const std::map<std::string, Holds, std::less<>> keywords = {{"type", Holds::type},
                                                            {"const", Holds::data},
                                                            {"enum", Holds::values},
                                                            {"required", Holds::names},
                                                            {"minimum", Holds::number},
                                                            {"exclusiveMinimum", Holds::number},
                                                            {"maximum", Holds::number},
                                                            {"exclusiveMaximum", Holds::number},
                                                            {"minLength", Holds::number},
                                                            {"maxLength", Holds::number},
                                                            {"minItems", Holds::number},
                                                            {"maxItems", Holds::number},
                                                            {"minProperties", Holds::number},
                                                            {"maxProperties", Holds::number},
                                                            {"items", Holds::schema},
                                                            {"additionalProperties", Holds::schema},
                                                            {"allOf", Holds::schemas},
                                                            {"anyOf", Holds::schemas},
                                                            {"oneOf", Holds::schemas},
                                                            {"properties", Holds::schemas_by_name}};

bool names_types(const Json& value) {
  const auto is_type = [](const Json& name) {
    return name.is_string() && has(std::array{"null", "boolean", "object", "array", "number", "integer", "string"},
                                   name.get_ref<const std::string&>());
  };
  return value.is_array() ? std::ranges::all_of(value, is_type) : is_type(value);
}

bool is_well_formed(Holds holds, const Json& value) {
  switch (holds) {
    case Holds::type:
      return names_types(value);
    case Holds::number:
      return value.is_number();
    case Holds::values:
      return value.is_array() && !value.empty();
    case Holds::names:
      return value.is_array() && std::ranges::all_of(value, &Json::is_string);
    case Holds::schemas:
      return value.is_array();
    case Holds::schema:
      return value.is_structured() || value.is_boolean();
    case Holds::schemas_by_name:
      return value.is_object();
    case Holds::data:
      break;
  }
  return true;
}

bool declares(const Json& schema, std::initializer_list<std::string> drafts) {
  const std::string dialect = text_at(schema, "$schema");
  return std::ranges::any_of(drafts,
                             [&](const std::string& draft) { return contains(dialect, "json-schema.org/" + draft); });
}

bool has_own_addresses(const Json& schema) {
  return schema.contains("$id") || schema.contains("$anchor") || schema.contains("$dynamicAnchor") ||
         (schema.is_structured() && std::any_of(schema.begin(), schema.end(), has_own_addresses));
}

/// Rewrites a schema as one that Valijson checks safely. That has no $ref, which may lead in a circle, and is of
/// bounded size. Whatever it leaves out makes the schema only more lenient.
class Simplifier {
 public:
  /// `visits` is how often one $ref is followed.
  Simplifier(const Json& root, int visits) : root_(root), most_visits_(visits) {}

  Json simplify(const Json& schema, int depth = 0) {
    if (schema.is_boolean()) return schema;
    Json simple = Json::object();
    if (!schema.is_object())
      note("has a part that is no schema, under " + keyword_, schema.is_null() ? compilers : python);
    if (!schema.is_object() || ++parts > limits::schema_parts || depth > limits::nesting) return simple;
    for (const auto& item : schema.items()) {
      const auto keyword = keywords.find(item.key());
      if (keyword == keywords.end()) continue;
      keyword_ = item.key();
      if (is_well_formed(keyword->second, item.value())) {
        simple[item.key()] = simplify_value(keyword->second, item.value(), depth + 1);
      } else {
        // The TypeScript clients take an empty type for none.
        note("has a malformed " + item.key(), item.value() == Json("") && item.key() == "type" ? python : compilers);
      }
    }
    if (schema.contains("id")) note("has an id, where later drafts have $id");
    if (schema.contains("$ref")) simple["allOf"].push_back(follow(text_at(schema, "$ref"), depth + 1));
    loosen(schema, simple);
    return simple;
  }

  /// Why clients cannot compile it.
  Objections objections;
  std::size_t parts = 0;

 private:
  void note(const std::string& why, Set clients = compilers) { objections.add(clients, "outputSchema " + why); }

  Json simplify_value(Holds holds, const Json& value, int depth) {
    if (holds == Holds::schema && value.is_array()) {
      if (text_at(root_, "$schema").empty() || declares(root_, {"draft/2020-12"}))
        note("has a list in " + keyword_ + ", where draft 2020-12 has prefixItems", typescript_2 | python);
      if (value.empty()) note("has an empty list in " + keyword_, python);
      return true;
    }
    if (holds == Holds::schema) return simplify(value, depth);
    if (holds < Holds::schema) {
      // Data counts toward the size too, since each visit of a $ref copies it.
      parts += dump(value).size() / 100;
      return value;
    }
    Json copy(value.type());
    for (const auto& item : value.items())
      (value.is_array() ? copy.emplace_back() : copy[item.key()]) = simplify(item.value(), depth);
    return copy;
  }

  /// Takes out what means something else without a keyword that is not checked.
  static void loosen(const Json& schema, Json& simple) {
    if (schema.contains("prefixItems")) simple.erase("items");
    if (schema.contains("patternProperties")) simple.erase("additionalProperties");
    if (member(schema, "nullable") == true && simple.contains("type")) {
      simple["type"] = texts_at(simple, "type");
      simple["type"].push_back("null");
    }
    // Choices that have been made more lenient may overlap.
    if (simple.contains("oneOf")) simple["allOf"].push_back({{"anyOf", simple["oneOf"]}});
    simple.erase("oneOf");
  }

  Json follow(const std::string& reference, int depth) {
    const Json* target = value_at_fragment(root_, reference);
    if (target != nullptr) return ++visits_[reference] > most_visits_ ? Json(true) : simplify(*target, depth);
    // Clients know the drafts' own schemas, and resolve addresses that a schema gives its parts.
    if (!own_addresses_) own_addresses_ = has_own_addresses(root_);
    if (!contains(reference, "//json-schema.org/") && !*own_addresses_)
      note("has a $ref to nothing, " + printable(reference, 100));
    return true;
  }

  const Json& root_;
  int most_visits_;
  /// The last that was entered.
  std::string keyword_;
  std::map<std::string, int> visits_;
  std::optional<bool> own_addresses_;
};

/// JavaScript has one kind of number, so 1.0 is an integer there.
void unify_numbers(Json& value) {
  constexpr double exact = 0x1p53;
  if (value.is_number_float() && std::abs(value.get<double>()) < exact && value == value.get<std::int64_t>())
    value = value.get<std::int64_t>();
  if (value.is_structured()) std::for_each(value.begin(), value.end(), unify_numbers);
}

/// The number of values, where one with a long path counts for more. Valijson copies that path at each step.
std::size_t weight_of(const Json& value, std::size_t path = 0) {
  std::size_t weight = 1 + path / 256;
  if (!value.is_structured()) return weight;
  for (const auto& item : value.items())
    weight += weight_of(item.value(), path + sizeof(std::string) + item.key().size());
  return weight;
}

/// Where the value first breaks a simplified schema, and how. Empty if it does not, or if that cannot be told.
std::string first_breach(const Json& simple, std::size_t parts, Json value) {
  using Adapter = valijson::adapters::NlohmannJsonAdapter;
  if (parts * weight_of(value) > limits::schema_work) return "";
  unify_numbers(value);
  valijson::Schema schema;
  valijson::ValidationResults results;
  try {
    valijson::SchemaParser().populateSchema(Adapter(simple), schema);
    if (valijson::Validator().validate(schema, Adapter(value), &results)) return "";
  } catch (const std::runtime_error&) {
    return "";
  }
  valijson::ValidationResults::Error error;
  results.popError(error);
  const std::string place = replace_all(join(error.context, ""), "<root>", "structuredContent");
  return printable(place, 100) + " breaks the tool's outputSchema: " + printable(error.description, 150);
}

}  // namespace

// Version 1 of the TypeScript SDK compiles every tool's schema as it lists them, and the others only that of a call.
Objections objections_to_schema(const Json& schema) {
  Simplifier simplifier(schema, 1);
  simplifier.simplify(schema);
  Objections objections;
  if ((simplifier.objections.clients() & typescript_1) != 0)
    objections.add(typescript_1, simplifier.objections.reasons());
  return objections;
}

Objections objections_to_output(const Json& schema, const Json& result) {
  constexpr int most_visits = 50;
  Simplifier simplifier(schema, most_visits);
  const Json simple = simplifier.simplify(schema);
  Objections objections;
  objections.add(simplifier.objections, "the tool's ");
  const bool has_dialect = member(schema, "$schema").is_string();
  if (has_dialect && !declares(schema, {"draft/2020-12", "draft/2019-09", "draft-07", "draft-06"}))
    objections.add(typescript_2, "the tool's outputSchema.$schema must be draft 6 or later");
  if (!has_dialect && schema.contains("$schema"))
    objections.add(python, "the tool's outputSchema.$schema must be a string");
  const std::string breach = result.contains("structuredContent")
                                 ? first_breach(simple, simplifier.parts, member(result, "structuredContent"))
                                 : "structuredContent is missing, though the tool has an outputSchema";
  if (!breach.empty()) objections.add(compilers, breach);
  return objections;
}

}  // namespace mcpcanary::clients
