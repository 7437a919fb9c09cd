#include "contract/bounds.hpp"

#include <cmath>

#include "base/text.hpp"

namespace mcpcanary::contract {
namespace {

/// A maximum is kept negated, so that a greater bound is always a tighter one.
struct Bound {
  long double value = -HUGE_VALL;
  bool exclusive = false;
  std::string text = "none";

  bool is_tighter_than(const Bound& other) const {
    return std::pair(value, exclusive) > std::pair(other.value, other.exclusive);
  }
  bool admits(long double number) const { return number > value || (number == value && !exclusive); }
};

struct Range {
  Bound least;
  Bound most;
};

/// What the range of a type is a range of, and the ending of its keywords.
std::pair<std::string, std::string> measure_of(Types type) {
  if (type == type::string) return {" length", "Length"};
  if (type == type::array) return {" number of items", "Items"};
  if (type == type::object) return {" number of members", "Properties"};
  return {"", "imum"};
}

Bound bound_of(const Choice& choice, Types type, bool upper) {
  // Zod gives every integer the limits of JavaScript's, which no client passes anyway.
  constexpr long double safe_integer = 0x1p53L - 1;
  const bool is_size = (type & type::number) == 0;
  const std::string keyword = (upper ? "max" : "min") + measure_of(type).second;
  const std::string exclusive_keyword = upper ? "exclusiveMaximum" : "exclusiveMinimum";
  Bound tightest{is_size && !upper ? 0 : -HUGE_VALL};
  const auto add = [&](const Json& limit, bool exclusive) {
    if (!limit.is_number()) return;
    Bound bound{limit.get<long double>() * (upper ? -1 : 1), exclusive,
                dump(limit) + (exclusive ? " (exclusive)" : "")};
    if (type != type::fraction)
      bound = {exclusive ? std::floor(bound.value) + 1 : std::ceil(bound.value), false, bound.text};
    if (bound.value > -safe_integer && bound.is_tighter_than(tightest)) tightest = bound;
  };
  for (const Json* part : choice.parts) {
    add(member(*part, keyword), !is_size && member(*part, exclusive_keyword) == true);
    if (!is_size) add(member(*part, exclusive_keyword), true);
  }
  return tightest;
}

Range range_of(const Choice& choice, Types type) {
  if (type == type::null || type == type::boolean) return {};
  return {bound_of(choice, type, false), bound_of(choice, type, true)};
}

bool is_multiple(long double number, const Json& divisor) { return std::fmod(number, divisor.get<long double>()) == 0; }

bool has_equal(const Conjunction& values, const Json& wanted) {
  return std::ranges::any_of(values, [&](const Json* value) { return *value == wanted; });
}

void compare_multiples(const Choice& loose, const Choice& tight, Types type, std::vector<Tightening>& found) {
  const Conjunction known = loose.all("multipleOf");
  for (const Json* divisor : tight.all("multipleOf")) {
    const auto implies = [&](const Json* factor) { return is_multiple(factor->get<long double>(), *divisor); };
    if (std::ranges::any_of(known, implies) || (type == type::integer && is_multiple(1, *divisor))) continue;
    // Validators differ in whether 0.3 is a multiple of 0.1.
    const bool exact = type_of(*divisor) == type::integer || (known.empty() && type == type::fraction);
    found.push_back({"multipleOf", values_in_words(known), dump(*divisor), exact});
  }
}

/// Whether one pattern takes all that another does is not worked out, and validators need not check a format at all.
void compare_texts(const Choice& loose, const Choice& tight, const std::string& keyword,
                   std::vector<Tightening>& found) {
  const Conjunction known = loose.all(keyword);
  for (const Json* text : tight.all(keyword)) {
    if (!has_equal(known, *text))
      found.push_back(
          {keyword, values_in_words(known), values_in_words({text}), keyword == "pattern" && known.empty()});
  }
}

long double measure(const Json& value) {
  if (value.is_number()) return value.get<long double>();
  if (!value.is_string()) return static_cast<long double>(value.size());
  return static_cast<long double>(count_characters(value.get_ref<const std::string&>()));
}

}  // namespace

std::vector<Tightening> tightenings(const Choice& loose, const Choice& tight, Types type) {
  std::vector<Tightening> found;
  const Range wide = range_of(loose, type);
  const Range narrow = range_of(tight, type);
  if (narrow.least.is_tighter_than(wide.least))
    found.push_back({"minimum" + measure_of(type).first, wide.least.text, narrow.least.text});
  if (narrow.most.is_tighter_than(wide.most))
    found.push_back({"maximum" + measure_of(type).first, wide.most.text, narrow.most.text});
  if ((type & type::number) != 0) compare_multiples(loose, tight, type, found);
  if (type == type::string) compare_texts(loose, tight, "pattern", found);
  if ((type & (type::string | type::number)) != 0) compare_texts(loose, tight, "format", found);
  if (type == type::array && has_equal(tight.all("uniqueItems"), true) && !has_equal(loose.all("uniqueItems"), true))
    found.push_back({"uniqueItems", "false", "true"});
  return found;
}

bool have_separate_ranges(const Choice& one, const Choice& other, Types type) {
  const auto lies_above = [](const Range& high, const Range& low) {
    return !high.least.admits(-low.most.value) || !low.most.admits(-high.least.value);
  };
  const Range first = range_of(one, type);
  const Range second = range_of(other, type);
  return lies_above(first, second) || lies_above(second, first);
}

std::vector<Json> few_integers(const Choice& choice) {
  constexpr int most = 100;
  const auto [least, negated_most] = range_of(choice, type::integer);
  std::vector<Json> integers;
  const long double span = -negated_most.value - least.value;
  if (span < 0 || span >= most) return integers;
  for (int nth = 0; nth <= span; ++nth) integers.emplace_back(static_cast<std::int64_t>(least.value) + nth);
  return integers;
}

Fit fit_of(const Json& value, const Choice& source, const Choice& choice) {
  const Types type = type_of(value);
  if ((choice.types & type) == 0 || (choice.values && !choice.values->contains(&value))) return Fit::no;
  const Range range = range_of(choice, type);
  const long double size = measure(value);
  if (!range.least.admits(size) || !range.most.admits(-size)) return Fit::no;
  bool doubt = false;
  for (const Json* divisor : value.is_number() ? choice.all("multipleOf") : Conjunction()) {
    if (is_multiple(size, *divisor) || (&source != &choice && has_equal(source.all("multipleOf"), *divisor))) continue;
    if (type_of(*divisor) == type::integer) return Fit::no;
    doubt = true;
  }
  std::vector<Tightening> unchecked;
  if (value.is_string()) compare_texts(source, choice, "pattern", unchecked);
  if (value.is_string() || value.is_number()) compare_texts(source, choice, "format", unchecked);
  for (const char* keyword : {"properties", "required", "additionalProperties", "items", "prefixItems", "uniqueItems"})
    doubt |= value.is_structured() && !choice.all(keyword).empty();
  return doubt || !unchecked.empty() ? Fit::perhaps : Fit::yes;
}

}  // namespace mcpcanary::contract
