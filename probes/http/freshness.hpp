#pragma once

#include "probes/http/message.hpp"

namespace mcpcanary::http {

/// What a reply says about the caches on its way (RFC 9111). Both are at most `longest_cache_life`.
struct Freshness {
  /// How long a cache had held this copy.
  Duration age{};
  /// How long any cache may go on serving a copy.
  Duration life{};
};

inline constexpr Duration longest_cache_life = 7 * one_day;

Freshness freshness_of(const Response& response);

}  // namespace mcpcanary::http
