#pragma once

#include "base/json.hpp"
#include "config/step_check.hpp"

// What a step's result must be like, and what is saved of it. No I/O.
namespace mcpcanary::steps {

/// By name.
using Saved = std::map<std::string, Json>;

/// Completes "expected ..., and got ...".
struct Mismatch {
  std::string expected;
  std::string got;
  bool too_slow = false;
};

/// Every name in the configured value must have been saved.
Json filled(const Json& value, const Saved& saved);

/// Gives the saved values with the step's own, or the first expectation that the result does not meet.
Result<Saved, Mismatch> judge(const CheckStep& step, const Json& result, Duration taken, Saved saved,
                              const std::vector<Secret>& secrets);

}  // namespace mcpcanary::steps
