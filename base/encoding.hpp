#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace mcpcanary {

/// Names and values in order, as in a form or a header block.
using Fields = std::vector<std::pair<std::string, std::string>>;

std::string base64(std::string_view bytes);
/// The URL alphabet, without padding.
std::string base64url(std::string_view bytes);
/// Reads either alphabet, padded or not.
std::optional<std::string> decode_base64(std::string_view text);
std::string hex(std::string_view bytes);
std::optional<std::string> decode_hex(std::string_view text);

std::string form_escape(std::string_view text);
std::string form_unescape(std::string_view text);
std::string form_encode(const Fields& fields);
Fields form_decode(std::string_view text);
/// The first value under a name, or an empty string.
std::string field_value(const Fields& fields, std::string_view name);

inline const unsigned char* as_bytes(std::string_view text) {
  return reinterpret_cast<const unsigned char*>(text.data());
}
inline unsigned char* as_writable_bytes(std::string& text) { return reinterpret_cast<unsigned char*>(text.data()); }

}  // namespace mcpcanary
