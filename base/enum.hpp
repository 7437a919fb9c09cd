#pragma once

#include <boost/describe/enum.hpp>
#include <boost/describe/enumerators.hpp>
#include <boost/mp11/algorithm.hpp>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

// Enumerators declared with BOOST_DEFINE_ENUM_CLASS are spelled exactly as users see them.
namespace mcpcanary {

template <class Enum>
concept DescribedEnum = boost::describe::has_describe_enumerators<Enum>::value;

/// An enum that is made from a table supplies `enumerator_names`, a list of names in the order of its values.
template <class Enum>
concept NamedEnum = DescribedEnum<Enum> || requires(Enum value) {
  enumerator_names(value);
};

template <NamedEnum Enum, class Visit>
void for_each_enumerator(Visit visit) {
  if constexpr (DescribedEnum<Enum>) {
    boost::mp11::mp_for_each<boost::describe::describe_enumerators<Enum>>(
        [&](auto entry) { visit(decltype(entry)::value, decltype(entry)::name); });
  } else {
    int value = 0;
    for (const char* name : enumerator_names(Enum())) visit(static_cast<Enum>(value++), name);
  }
}

template <NamedEnum Enum>
std::string name_of(Enum wanted) {
  const char* found = "";
  for_each_enumerator<Enum>([&](Enum value, const char* name) { found = value == wanted ? name : found; });
  return found;
}

template <NamedEnum Enum>
std::optional<Enum> from_name(std::string_view wanted) {
  std::optional<Enum> found;
  for_each_enumerator<Enum>([&](Enum value, const char* name) {
    if (wanted == name) found = value;
  });
  return found;
}

template <NamedEnum Enum>
std::vector<std::string> names_of() {
  std::vector<std::string> names;
  for_each_enumerator<Enum>([&](Enum /*value*/, const char* name) { names.emplace_back(name); });
  return names;
}

}  // namespace mcpcanary
