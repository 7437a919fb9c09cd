#pragma once

#include <string>
#include <vector>

#include "base/encoding.hpp"

namespace mcpcanary::http {

/// One challenge of a WWW-Authenticate header. The scheme and the parameters' names are in lower case.
struct Challenge {
  std::string scheme;
  Fields parameters;

  std::string parameter(std::string_view name) const { return field_value(parameters, name); }
};

/// Never fails: servers omit commas and quotes, and leave quotes unescaped inside values.
std::vector<Challenge> parse_challenges(std::string_view header);
/// The Bearer challenge, or else the first that names an error, or else an empty one.
Challenge bearer_challenge(std::string_view header);

}  // namespace mcpcanary::http
