#pragma once

#include <map>
#include <set>

#include "base/json.hpp"

// Reads a JSON Schema, of any draft from 4 to 2020-12, as the choices that it leaves a value.
namespace mcpcanary::contract {

/// Thrown by a comparison that would take too long. It is caught before it leaves this folder.
struct TooComplex {};

/// The steps that a comparison may still take.
class Effort {
 public:
  void grant(std::size_t steps) { left_ += steps; }
  void spend(std::size_t steps = 1);

  /// Counts one level of recursion while it lives.
  class Level {
   public:
    explicit Level(Effort& effort);
    Level(const Level&) = delete;
    Level& operator=(const Level&) = delete;
    ~Level() { --effort_.depth_; }

   private:
    Effort& effort_;
  };

 private:
  std::size_t left_ = 0;
  std::size_t depth_ = 0;
};

/// About how many steps it takes to compare a value, or to print it.
std::size_t weight_of(const Json& value);

/// What a keyword holds. A `note`, such as a description, and a `name`, such as $id, constrain nothing.
enum class Holds { note, name, reference, types, number, flag, text, names, values, data, schema, schemas, by_name };
Holds what_it_holds(std::string_view keyword);

/// A set of the types of JSON, in which a number is an integer or a fraction.
using Types = unsigned;
namespace type {
inline constexpr Types null = 1, boolean = 2, integer = 4, fraction = 8, string = 16, array = 32, object = 64;
inline constexpr Types number = integer | fraction;
inline constexpr Types any = 127;
}  // namespace type
Types type_of(const Json& value);
/// "string or null"
std::string types_in_words(Types types);

/// Schemas that a value must all match.
using Conjunction = std::vector<const Json*>;

/// The first few, as JSON. It gives "none" for none.
std::string values_in_words(const Conjunction& values);

struct ByValue {
  bool operator()(const Json* one, const Json* other) const { return *one < *other; }
};
using Values = std::set<const Json*, ByValue>;

/// A keyword whose meaning is not worked out, so that it can only be found unchanged.
struct Unread {
  const Json* schema;
  std::string keyword;
};

class Schema;

/// One way to match a schema, with its references followed and one branch taken of each anyOf and oneOf.
struct Choice {
  Schema* owner = nullptr;
  Conjunction parts;
  Types types = type::any;
  /// Null unless enum or const lists them.
  std::shared_ptr<const Values> values;
  std::vector<Unread> unread;
  /// About how many steps one look at its bounds takes.
  std::size_t weight = 0;

  /// What its parts have for a keyword, where that is well formed.
  Conjunction all(std::string_view keyword) const;
  /// The names under `properties`, or under `required`.
  std::set<std::string> names(std::string_view keyword) const;
  Conjunction member_schema(const std::string& name) const;
  /// For the members that it does not name.
  Conjunction others_schema() const;
  /// How many of an array's first items have a schema of their own.
  std::size_t prefix_size() const;
  Conjunction item_schema(std::size_t index) const;
};

class Schema {
 public:
  /// Both must outlive it.
  Schema(const Json& root, Effort& effort);

  const Json& root() const { return root_; }
  Effort& effort() const { return effort_; }
  /// Where a schema's $ref leads. Null if it has none, or one that cannot be followed.
  const Json* referent(const Json& schema) const;
  /// Whether a reference that cannot be followed may still lead into this schema.
  bool has_addresses() const { return has_anchors_ || has_bases_; }
  const std::vector<Choice>& choices(const Conjunction& schemas);

 private:
  void add(const Json& schema, std::vector<Choice>& choices);
  void add_branches(const Json& branches, std::vector<Choice>& choices);
  void constrain(const Json& schema, Choice& choice) const;
  void find_addresses(const Json& part);

  const Json& root_;
  Effort& effort_;
  bool has_anchors_ = false;
  /// A part with an $id of its own changes what the pointers within it mean.
  bool has_bases_ = false;
  std::map<Conjunction, std::vector<Choice>> choices_;
};

}  // namespace mcpcanary::contract
