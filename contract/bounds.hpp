#pragma once

#include "contract/schema.hpp"

// The constraints on a value of one type that hold no schema: its range, size, pattern and the like.
namespace mcpcanary::contract {

/// A constraint that one choice has, and that another does not imply.
struct Tightening {
  /// "minimum", "pattern"
  std::string what;
  /// How each of the two has it, such as "5" or "none".
  std::string loose;
  std::string tight;
  /// Otherwise the two may well mean the same.
  bool certain = true;
};

/// For values of one type.
std::vector<Tightening> tightenings(const Choice& loose, const Choice& tight, Types type);
/// Whether no value of the type can be within the bounds of both.
bool have_separate_ranges(const Choice& one, const Choice& other, Types type);
/// Empty unless a choice allows only a few integers.
std::vector<Json> few_integers(const Choice& choice);

enum class Fit { no, perhaps, yes };
/// Whether a value that `source` allows keeps the bounds of `choice`. Its `unread` keywords are left out.
Fit fit_of(const Json& value, const Choice& source, const Choice& choice);

}  // namespace mcpcanary::contract
