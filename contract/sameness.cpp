#include "contract/sameness.hpp"

#include <deque>

#include "base/text.hpp"

namespace mcpcanary::contract {
namespace {

std::vector<std::string> constraints_of(const Json& schema) {
  std::vector<std::string> keywords;
  if (!schema.is_object()) return keywords;
  for (const auto& item : schema.items()) {
    if (what_it_holds(item.key()) > Holds::name) keywords.push_back(item.key());
  }
  return keywords;
}

/// Null unless all that it does is to refer to another.
const Json* only_referent(const Schema& document, const Json& schema) {
  return schema.contains("$ref") && constraints_of(schema).size() == 1 ? document.referent(schema) : nullptr;
}

bool name_the_same_members(const Json& one, const Json& other) {
  const Json& mine = member(one, "properties");
  const Json& theirs = member(other, "properties");
  if (!mine.is_object() || !theirs.is_object()) return mine.empty() && theirs.empty();
  const auto name = &Json::object_t::value_type::first;
  return std::ranges::equal(mine.get_ref<const Json::object_t&>(), theirs.get_ref<const Json::object_t&>(), {}, name,
                            name);
}

}  // namespace

bool Sameness::of_schemas(const Json& one, const Json& other) {
  const Effort::Level level(first_.effort());
  first_.effort().spend(one.size() + other.size());
  const auto work = [&] { return differ(one, other); };
  return !known_.answer({&one, &other}, work, std::logical_not());
}

bool Sameness::differ(const Json& one, const Json& other) {
  const Json* one_target = only_referent(first_, one);
  const Json* other_target = only_referent(second_, other);
  // A reference to itself must not pass for any other schema.
  if ((one_target != nullptr && only_referent(first_, *one_target) != nullptr) !=
      (other_target != nullptr && only_referent(second_, *other_target) != nullptr))
    return true;
  if (one_target != nullptr || other_target != nullptr)
    return !of_schemas(one_target == nullptr ? one : *one_target, other_target == nullptr ? other : *other_target);
  if (!(one.is_object() || one == true) || !(other.is_object() || other == true)) return one != other;
  const std::vector<std::string> keywords = constraints_of(one);
  return keywords != constraints_of(other) ||
         !std::ranges::all_of(keywords, [&](const std::string& keyword) { return of_values(one, other, keyword); });
}

bool Sameness::of_keyword(const Json& one, const Json& other, const std::string& keyword) {
  static const std::vector<std::vector<std::string>> groups = {{"if", "then", "else"},
                                                               {"contains", "minContains", "maxContains"},
                                                               {"patternProperties", "additionalProperties"}};
  // What is left unevaluated depends on every other keyword.
  if (keyword.empty() || keyword.starts_with("unevaluated")) return of_schemas(one, other);
  // Which members are additional also depends on those that are named.
  if (keyword == "patternProperties" && one.contains("additionalProperties")) {
    first_.effort().spend(member(one, "properties").size());
    if (!name_the_same_members(one, other)) return false;
  }
  const auto same = [&](const std::string& each) {
    return one.contains(each) == other.contains(each) && (!one.contains(each) || of_values(one, other, each));
  };
  const auto group = std::ranges::find_if(groups, [&](const auto& members) { return has(members, keyword); });
  return group == groups.end() ? same(keyword) : std::ranges::all_of(*group, same);
}

bool Sameness::of_values(const Json& one, const Json& other, const std::string& keyword) {
  const Json& left = one[keyword];
  const Json& right = other[keyword];
  const Holds holds = what_it_holds(keyword);
  if (holds == Holds::reference) return of_references(one, other, keyword);
  if (holds < Holds::schema) {
    first_.effort().spend(weight_of(left));
    return left == right;
  }
  if (left.is_array() && right.is_array()) return of_lists(left, right, !keyword.ends_with("Of"));
  if (holds != Holds::by_name || !left.is_object() || !right.is_object()) return of_schemas(left, right);
  const auto same = [&](const auto& mine, const auto& theirs) {
    return mine.first == theirs.first && of_schemas(mine.second, theirs.second);
  };
  return std::ranges::equal(left.get_ref<const Json::object_t&>(), right.get_ref<const Json::object_t&>(), same);
}

bool Sameness::of_references(const Json& one, const Json& other, const std::string& keyword) {
  const Json* one_target = keyword == "$ref" ? first_.referent(one) : nullptr;
  const Json* other_target = keyword == "$ref" ? second_.referent(other) : nullptr;
  if (one_target != nullptr && other_target != nullptr) return of_schemas(*one_target, *other_target);
  return one_target == other_target && one[keyword] == other[keyword] && !first_.has_addresses() &&
         !second_.has_addresses();
}

bool Sameness::of_lists(const Json& one, const Json& other, bool ordered) {
  if (one.size() != other.size()) return false;
  std::deque<const Json*> unmatched;
  for (const Json& schema : other) unmatched.push_back(&schema);
  for (const Json& schema : one) {
    const auto last = ordered ? std::next(unmatched.begin()) : unmatched.end();
    const auto match =
        std::find_if(unmatched.begin(), last, [&](const Json* each) { return of_schemas(schema, *each); });
    if (match == last) return false;
    unmatched.erase(match);
  }
  return true;
}

}  // namespace mcpcanary::contract
