#include "daemon/control/parameters.hpp"

namespace mcpcanary::control {

const Json& Parameters::take(const char* name) {
  known_.emplace_back(name);
  return member(body_, name);
}

std::string Parameters::text(const char* name) {
  const Json& value = take(name);
  if (value.is_string()) return value.get<std::string>();
  if (!value.is_null()) complain(fmt::format("{} must be a string", name));
  return field_value(query_, name);
}

std::vector<std::string> Parameters::texts(const char* name) {
  const Json& value = take(name);
  if (!value.is_object() && std::all_of(value.begin(), value.end(), std::mem_fn(&Json::is_string))) {
    std::vector<std::string> values = texts_at(body_, name);
    for (const auto& [given, text] : query_) {
      if (given == name) values.push_back(text);
    }
    return values;
  }
  complain(fmt::format("{} must be a list of strings", name));
  return {};
}

bool Parameters::flag(const char* name) {
  const Json& value = take(name);
  if (!value.is_null() && !value.is_boolean()) complain(fmt::format("{} must be true or false", name));
  return value == true;
}

Labels Parameters::labels(const char* name) {
  const Json& value = take(name);
  if (value.is_object() && std::all_of(value.begin(), value.end(), std::mem_fn(&Json::is_string)))
    return value.get<Labels>();
  Labels labels;
  for (const std::string& label : texts(name)) {
    const auto equals = label.find('=');
    if (equals == std::string::npos) complain("a label takes NAME=VALUE");
    labels[label.substr(0, equals)] = label.substr(equals + 1);
  }
  return labels;
}

std::int64_t Parameters::number(const char* name, std::int64_t fallback, std::int64_t least) {
  const auto value = text(name).empty() ? fallback : parse_integer(text(name));
  if (value >= least) return *value;
  complain(fmt::format("{} must be a whole number from {}", name, least));
  return fallback;
}

std::optional<std::int64_t> Parameters::id_at(const char* name) {
  const Json& value = take(name);
  if (value.is_number_integer()) return value.get<std::int64_t>();
  if (!value.is_null()) complain(fmt::format("{} must be a whole number", name));
  return std::nullopt;
}

std::optional<Time> Parameters::time(const char* name) {
  // An offset's plus sign arrives as a space unless it is escaped.
  const std::string given = replace_all(text(name), " ", "+");
  if (given.empty()) return std::nullopt;
  if (const auto parsed = parse_time(given)) return *parsed;
  complain(fmt::format("{} must be a date or a time, such as 2026-01-05 or 2026-01-05T14:00:00Z", name));
  return std::nullopt;
}

std::string Parameters::choice(const char* name, const std::vector<std::string>& allowed) {
  constexpr std::size_t most_listed = 6;
  std::string given = text(name);
  if (given.empty() || has(allowed, given)) return given;
  complain(allowed.size() > most_listed
               ? fmt::format("there is no {} '{}'{}", name, printable(given), did_you_mean(given, allowed))
               : fmt::format("{} must be one of {}", name, join(allowed, ", ")));
  return given;
}

Author Parameters::author() { return {printable(text("by"), 200), printable(text("comment"), limits::comment_bytes)}; }

void Parameters::complain(std::string message) {
  if (!complaint_) complaint_ = std::move(message);
}

void Parameters::refuse_query() {
  if (!query_.empty()) complain("a write takes its parameters as a JSON object in the body, and none in the query");
}

std::optional<std::string> Parameters::complaint() {
  for (const auto& item : body_.items()) {
    if (!has(known_, item.key()))
      complain(fmt::format("'{}' is not a member of this request{}", printable(item.key()),
                           did_you_mean(item.key(), known_)));
  }
  return complaint_;
}

}  // namespace mcpcanary::control
