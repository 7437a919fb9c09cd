#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/limits.hpp"

namespace mcpcanary {

std::string lower(std::string_view text);
std::string_view trim(std::string_view text);
/// The non-empty pieces between any of the separators.
std::vector<std::string> split(std::string_view text, std::string_view separators);
std::string replace_all(std::string_view text, std::string_view from, std::string_view to);
std::optional<std::int64_t> parse_integer(std::string_view text);

inline bool contains(std::string_view text, std::string_view part) { return text.find(part) != std::string_view::npos; }

template <class Range, class Value>
bool has(const Range& range, const Value& value) {
  return std::find(std::begin(range), std::end(range), value) != std::end(range);
}

/// Null if the map has no such key.
template <class Map>
auto* find_in(Map& map, const typename Map::key_type& key) {
  const auto found = map.find(key);
  return found == map.end() ? nullptr : &found->second;
}

template <class Range>
std::string join(const Range& parts, std::string_view separator) {
  std::string joined;
  std::string_view gap;
  for (const auto& part : parts) {
    joined.append(gap).append(part);
    gap = separator;
  }
  return joined;
}

/// "a, b, c and 7 more". `left_out` counts further parts, which the caller does not have.
template <class Range>
std::string join_some(const Range& parts, std::size_t most = 5, std::size_t left_out = 0) {
  const std::size_t shown = std::min(parts.size(), most);
  const std::size_t more = parts.size() - shown + left_out;
  const std::vector<std::string> first(parts.begin(), std::next(parts.begin(), static_cast<std::ptrdiff_t>(shown)));
  return join(first, ", ") + (more == 0 ? "" : " and " + std::to_string(more) + " more");
}

/// "1 key", "2 keys"
std::string count_of(std::size_t count, std::string_view noun);
/// "64 KiB", "8 MiB"
std::string size_in_words(std::size_t bytes);

/// At most `most` bytes of UTF-8, cut between characters and marked with an ellipsis.
std::string truncate(std::string_view text, std::size_t most);
/// Outside text as one short line of valid UTF-8, without control characters or direction overrides.
std::string printable(std::string_view text, std::size_t most = limits::quoted_bytes);

/// With an underscore for whatever a Prometheus label's name cannot hold.
std::string identifier(std::string_view text);
/// Of valid UTF-8, in code points.
std::size_t count_characters(std::string_view text);
bool is_utf8(std::string_view text);
/// True for what RFC 9110 calls a token, such as a header name.
bool is_http_token(std::string_view text);
bool has_control_characters(std::string_view text);

/// "; did you mean 'x'?" for the candidate that is nearest to `word`, or nothing if none is close.
std::string did_you_mean(std::string_view word, const std::vector<std::string>& candidates);
/// As one argument of a POSIX shell.
std::string shell_quoted(std::string_view text);

/// FNV-1a, for values that are stored. `std::hash` may differ between builds.
inline std::uint64_t stable_hash(std::string_view text) {
  std::uint64_t hash = 0xCBF29CE484222325;
  for (const char letter : text) hash = (hash ^ static_cast<unsigned char>(letter)) * 0x100000001B3;
  return hash;
}

}  // namespace mcpcanary
