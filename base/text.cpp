#include "base/text.hpp"

#include <boost/locale/utf.hpp>
#include <cctype>
#include <charconv>
#include <numeric>

namespace mcpcanary {
namespace {

namespace utf = boost::locale::utf;

bool is_invisible(utf::code_point point) {
  const bool control = point <= 0x20 || (point >= 0x7f && point <= 0x9f);
  const bool layout = (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
  return control || layout;
}

std::size_t edit_distance(std::string_view from, std::string_view to) {
  std::vector<std::size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    std::size_t diagonal = row[0]++;
    for (std::size_t i = 1; i <= to.size(); ++i) {
      const std::size_t replaced = diagonal + (letter == to[i - 1] ? 0 : 1);
      diagonal = row[i];
      row[i] = std::min({replaced, row[i] + 1, row[i - 1] + 1});
    }
  }
  return row.back();
}

}  // namespace

std::string lower(std::string_view text) {
  std::string lowered(text);
  for (char& letter : lowered) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lowered;
}

std::string_view trim(std::string_view text) {
  constexpr std::string_view blanks = " \t\r\n";
  text.remove_prefix(std::min(text.find_first_not_of(blanks), text.size()));
  return text.substr(0, text.find_last_not_of(blanks) + 1);
}

std::vector<std::string> split(std::string_view text, std::string_view separators) {
  std::vector<std::string> pieces;
  while (!text.empty()) {
    const auto piece = text.substr(0, text.find_first_of(separators));
    if (!piece.empty()) pieces.emplace_back(piece);
    text.remove_prefix(std::min(piece.size() + 1, text.size()));
  }
  return pieces;
}

std::string replace_all(std::string_view text, std::string_view from, std::string_view to) {
  std::string replaced;
  for (auto at = text.find(from); !from.empty() && at != std::string_view::npos; at = text.find(from)) {
    replaced.append(text.substr(0, at)).append(to);
    text.remove_prefix(at + from.size());
  }
  return replaced.append(text);
}

std::optional<std::int64_t> parse_integer(std::string_view text) {
  std::int64_t number = 0;
  const auto parsed = std::from_chars(text.begin(), text.end(), number);
  if (parsed.ec != std::errc() || parsed.ptr != text.end()) return std::nullopt;
  return number;
}

std::string count_of(std::size_t count, std::string_view noun) {
  return std::to_string(count).append(" ").append(noun).append(count == 1 ? "" : "s");
}

std::string size_in_words(std::size_t bytes) {
  if (bytes >= limits::mebibyte) return std::to_string(bytes / limits::mebibyte) + " MiB";
  return std::to_string(bytes / limits::kibibyte) + " KiB";
}

std::string truncate(std::string_view text, std::size_t most) {
  constexpr std::string_view ellipsis = "…";
  if (text.size() <= most) return std::string(text);
  std::size_t end = most - std::min(most, ellipsis.size());
  while (end > 0 && utf::utf_traits<char>::is_trail(text[end])) --end;
  return std::string(text.substr(0, end)).append(ellipsis);
}

std::string printable(std::string_view text, std::size_t most) {
  std::string line;
  for (const auto* at = text.begin(); at != text.end() && line.size() <= most + 1;) {
    const auto* start = at;
    const auto point = utf::utf_traits<char>::decode(at, text.end());
    if (point == utf::illegal || point == utf::incomplete) {
      line += "\uFFFD";
      at = start + 1;
    } else if (!is_invisible(point)) {
      line.append(start, at);
    } else if (!line.empty() && line.back() != ' ') {
      line += ' ';
    }
  }
  return truncate(trim(line), most);
}

std::string identifier(std::string_view text) {
  std::string name(text);
  std::replace_if(
      name.begin(), name.end(), [](unsigned char letter) { return std::isalnum(letter) == 0; }, '_');
  return name;
}

std::size_t count_characters(std::string_view text) {
  return std::ranges::count_if(text, utf::utf_traits<char>::is_lead);
}

bool is_utf8(std::string_view text) {
  for (const auto* at = text.begin(); at != text.end();) {
    const auto point = utf::utf_traits<char>::decode(at, text.end());
    if (point == utf::illegal || point == utf::incomplete) return false;
  }
  return true;
}

bool is_http_token(std::string_view text) {
  return !text.empty() && std::all_of(text.begin(), text.end(), [](unsigned char letter) {
    return std::isalnum(letter) != 0 || has(std::string_view("!#$%&'*+-.^_`|~"), static_cast<char>(letter));
  });
}

bool has_control_characters(std::string_view text) {
  return std::any_of(text.begin(), text.end(), [](unsigned char letter) { return letter < 0x20 || letter == 0x7f; });
}

std::string did_you_mean(std::string_view word, const std::vector<std::string>& candidates) {
  const std::string typed = lower(word.substr(0, 64));
  // A shortened or lengthened name, such as "secret" for "client_secret", is near however many letters differ.
  const auto cost = [&](const std::string& candidate) {
    const std::size_t edits = edit_distance(typed, candidate);
    const bool overlaps = typed.size() > 3 && (contains(candidate, typed) || contains(typed, candidate));
    return std::pair(overlaps ? std::min<std::size_t>(edits, 2) : edits, edits);
  };
  const auto best = std::min_element(candidates.begin(), candidates.end(),
                                     [&](const auto& one, const auto& other) { return cost(one) < cost(other); });
  if (best == candidates.end() || cost(*best).first > std::max<std::size_t>(2, typed.size() / 3)) return {};
  return cost(*best).first < best->size() ? "; did you mean '" + *best + "'?" : "";
}

std::string shell_quoted(std::string_view text) {
  const bool plain = !text.empty() && std::all_of(text.begin(), text.end(), [](unsigned char letter) {
    return std::isalnum(letter) != 0 || has(std::string_view("-_./:"), letter);
  });
  return plain ? std::string(text) : "'" + replace_all(text, "'", R"('\'')") + "'";
}

}  // namespace mcpcanary
