#include "probes/http/challenge.hpp"

#include "base/text.hpp"

namespace mcpcanary::http {
namespace {

constexpr std::string_view name_characters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-";

std::string_view skip_any(std::string_view text, std::string_view characters) {
  return text.substr(std::min(text.find_first_not_of(characters), text.size()));
}

std::string_view leading_name(std::string_view text) { return text.substr(0, text.find_first_not_of(name_characters)); }

bool starts_parameter(std::string_view text) {
  const auto name = leading_name(text);
  return !name.empty() && skip_any(text.substr(name.size()), " \t").starts_with('=');
}

/// Whether what follows reads as the header's own syntax rather than as more of a value.
bool ends_value(std::string_view rest) {
  const auto next = skip_any(rest, " \t,;");
  if (next.empty()) return true;
  if (starts_parameter(next)) return next.size() != rest.size();
  if (!skip_any(rest, " \t").starts_with(',')) return false;
  const auto after_scheme = skip_any(next.substr(leading_name(next).size()), " \t");
  const bool known_scheme =
      has(std::vector<std::string>{"bearer", "basic", "negotiate", "ntlm", "dpop"}, lower(leading_name(next)));
  return known_scheme || (!leading_name(next).empty() && starts_parameter(after_scheme));
}

std::string take_value(std::string_view& rest) {
  const char quote = rest.starts_with('"') || rest.starts_with('\'') ? rest.front() : '\0';
  std::string value;
  if (quote != '\0') rest.remove_prefix(1);
  while (!rest.empty() && (quote != '\0' || !ends_value(rest))) {
    if (quote != '\0' && rest.front() == '\\' && rest.size() > 1) {
      rest.remove_prefix(1);
    } else if (rest.front() == quote && ends_value(rest.substr(1))) {
      rest.remove_prefix(1);
      break;
    }
    value += rest.front();
    rest.remove_prefix(1);
  }
  // A lone quote at the end is a mistake, and no part of the value.
  if (value.ends_with('"') && value.find('"') == value.size() - 1) value.pop_back();
  return value;
}

}  // namespace

std::vector<Challenge> parse_challenges(std::string_view header) {
  constexpr std::size_t longest = 8 * limits::kibibyte;
  std::vector<Challenge> challenges;
  for (auto rest = header.substr(0, longest); !(rest = skip_any(rest, " \t,;")).empty();) {
    const auto name = leading_name(rest);
    if (starts_parameter(rest)) {
      if (challenges.empty()) challenges.emplace_back();
      rest = skip_any(rest.substr(rest.find('=') + 1), " \t");
      challenges.back().parameters.emplace_back(lower(name), take_value(rest));
    } else {
      if (!name.empty()) challenges.push_back({lower(name), {}});
      rest.remove_prefix(std::max<std::size_t>(name.size(), 1));
    }
  }
  return challenges;
}

Challenge bearer_challenge(std::string_view header) {
  Challenge best;
  int best_score = 0;
  for (auto& challenge : parse_challenges(header)) {
    const bool names_error = !challenge.parameter("error").empty() || !challenge.parameter("error_description").empty();
    const int score = (challenge.scheme == "bearer" ? 2 : 0) + (names_error ? 1 : 0);
    if (score <= best_score) continue;
    best_score = score;
    best = std::move(challenge);
  }
  return best;
}

}  // namespace mcpcanary::http
