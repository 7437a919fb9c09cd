#pragma once

#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/enum.hpp"
#include "base/json_fwd.hpp"
#include "base/result.hpp"
#include "base/time.hpp"

namespace mcpcanary {

/// Parses outside JSON within the limits on nesting and size. An error reads on from "the reply ...".
Result<Json> parse_json(std::string_view text);
/// Serializes, replacing invalid UTF-8.
std::string dump(const Json& value, int indent = -1);

// These never throw: a missing member, a wrong type or a non-object gives the empty result.
const Json& member(const Json& object, std::string_view name);
const Json::array_t& list_at(const Json& object, std::string_view name);
std::string text_at(const Json& object, std::string_view name);
/// Also reads a number written as a string.
std::optional<double> number_at(const Json& object, std::string_view name);
/// Reads a list of strings, or one string as a list of one.
std::vector<std::string> texts_at(const Json& object, std::string_view name);
/// Null if the value has nothing at this JSON Pointer, or if it is no pointer.
const Json* value_at(const Json& value, const std::string& pointer);
/// The same for the fragment of a $ref, which starts with # and may be percent-encoded.
const Json* value_at_fragment(const Json& value, std::string_view reference);
/// A string as it is, and anything else as JSON.
std::string as_text(const Json& value);

Json text_or_null(const std::string& text);
/// A time as the API shows it.
Json time_or_null(std::optional<Time> time);

}  // namespace mcpcanary

namespace nlohmann {

/// Stored times are milliseconds since 1970.
template <>
struct adl_serializer<mcpcanary::Time> {
  static void to_json(json& out, mcpcanary::Time time) { out = time.time_since_epoch().count(); }
  static void from_json(const json& in, mcpcanary::Time& time) {
    time = mcpcanary::Time(mcpcanary::Duration(in.get<std::int64_t>()));
  }
};

template <>
struct adl_serializer<mcpcanary::Duration> {
  static void to_json(json& out, mcpcanary::Duration duration) { out = duration.count(); }
  static void from_json(const json& in, mcpcanary::Duration& duration) {
    duration = mcpcanary::Duration(in.get<std::int64_t>());
  }
};

template <class T>
struct adl_serializer<std::optional<T>> {
  static void to_json(json& out, const std::optional<T>& value) { out = value ? json(*value) : json(); }
  static void from_json(const json& in, std::optional<T>& value) {
    value = in.is_null() ? std::nullopt : std::optional<T>(in.get<T>());
  }
};

template <class Enum>
struct adl_serializer<Enum, std::enable_if_t<mcpcanary::NamedEnum<Enum>>> {
  static void to_json(json& out, Enum value) { out = mcpcanary::name_of(value); }
  static void from_json(const json& in, Enum& value) {
    value = mcpcanary::from_name<Enum>(in.get<std::string>()).value();
  }
};

}  // namespace nlohmann
