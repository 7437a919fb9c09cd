#pragma once

#include <array>
#include <optional>

#include "base/time.hpp"
#include "diagnosis/cause.hpp"

namespace mcpcanary {

BOOST_DEFINE_ENUM_CLASS(TargetState, unknown, up, degraded, down)
/// Those who are signed in, those who hold a token of an older key, and those who sign in or refresh now.
BOOST_DEFINE_ENUM_CLASS(Users, signed_in, older_key, signing_in)
BOOST_DEFINE_ENUM_CLASS(Served, unknown, fully, in_part, not_at_all)

/// How a target's users fare. The API, the metrics and the history all read this.
struct Health {
  TargetState state = TargetState::unknown;
  /// The estimated share of users' requests that are served.
  float availability = 1;
  std::optional<Time> since;
  std::optional<Time> last_healthy;
  /// Both are by `Users`.
  std::array<Served, 3> users{};
  std::array<Time, 3> users_since{};

  bool is_failing() const { return state == TargetState::degraded || state == TargetState::down; }
  bool operator==(const Health&) const = default;
};

}  // namespace mcpcanary
