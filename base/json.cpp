#include "base/json.hpp"

#include <charconv>
#include <cmath>

#include "base/encoding.hpp"
#include "base/limits.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

/// Measures the text before a tree is built from it: a few megabytes of brackets would take hundreds.
Result<void> check_json_size(std::string_view text) {
  int depth = 0;
  std::size_t values = 0;
  bool quoted = false;
  for (std::size_t i = 0; i < text.size(); ++i) {
    const char letter = text[i];
    if (letter == '"') {
      quoted = !quoted;
    } else if (quoted) {
      i += letter == '\\' ? 1 : 0;
    } else if (letter == '[' || letter == '{') {
      ++values;
      if (++depth > limits::nesting) return fail("nests deeper than {} levels", limits::nesting);
    } else if (letter == ']' || letter == '}') {
      --depth;
    } else if (letter == ',') {
      ++values;
    }
  }
  if (values > limits::json_values) return fail("holds more than {} JSON values", limits::json_values);
  return {};
}

}  // namespace

Result<Json> parse_json(std::string_view text) {
  if (const auto size = check_json_size(text); !size) return fail("{}", size.error());
  Json value = Json::parse(text, nullptr, false);
  if (value.is_discarded()) return fail("is not valid {}", is_utf8(text) ? "JSON" : "UTF-8");
  return Result<Json>(tl::in_place, std::move(value));
}

std::string dump(const Json& value, int indent) {
  return value.dump(indent, ' ', false, Json::error_handler_t::replace);
}

const Json& member(const Json& object, std::string_view name) {
  static const Json null;
  const auto found = object.find(name);
  return found == object.end() ? null : *found;
}

const Json::array_t& list_at(const Json& object, std::string_view name) {
  static const Json::array_t none;
  const Json& value = member(object, name);
  return value.is_array() ? value.get_ref<const Json::array_t&>() : none;
}

std::string text_at(const Json& object, std::string_view name) {
  const Json& value = member(object, name);
  return value.is_string() ? value.get<std::string>() : std::string();
}

std::optional<double> number_at(const Json& object, std::string_view name) {
  if (const Json& value = member(object, name); value.is_number()) return value.get<double>();
  const std::string text = text_at(object, name);
  double number = 0;
  const auto parsed = std::from_chars(text.data(), text.data() + text.size(), number);
  if (parsed.ec != std::errc() || *parsed.ptr != '\0' || !std::isfinite(number)) return std::nullopt;
  return number;
}

std::vector<std::string> texts_at(const Json& object, std::string_view name) {
  if (member(object, name).is_string()) return {text_at(object, name)};
  std::vector<std::string> texts;
  for (const Json& item : list_at(object, name)) {
    if (item.is_string()) texts.push_back(item.get<std::string>());
  }
  return texts;
}

const Json* value_at(const Json& value, const std::string& pointer) {
  try {
    return &value.at(Json::json_pointer(pointer));
  } catch (const Json::exception&) {
    return nullptr;
  }
}

const Json* value_at_fragment(const Json& value, std::string_view reference) {
  if (!reference.starts_with('#')) return nullptr;
  const std::string pointer = form_unescape(replace_all(reference.substr(1), "+", "%2B"));
  return value_at(value, pointer == "/" ? "" : pointer);
}

std::string as_text(const Json& value) { return value.is_string() ? value.get<std::string>() : dump(value); }

Json text_or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

Json time_or_null(std::optional<Time> time) { return time ? Json(rfc3339(*time)) : Json(); }

}  // namespace mcpcanary
