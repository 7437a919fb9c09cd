#include "contract/words.hpp"

#include <boost/locale/utf.hpp>
#include <dtl/dtl.hpp>
#include <span>

#include "base/json.hpp"
#include "base/text.hpp"

namespace mcpcanary::contract {
namespace {

namespace utf = boost::locale::utf;
using Words = std::vector<std::string>;

constexpr utf::code_point first_tag = 0xE0000;

/// Controls, spaces other than the plain one, private use, and what Unicode calls default ignorable.
bool does_not_show(utf::code_point point) {
  static constexpr auto ranges = std::to_array<std::pair<utf::code_point, utf::code_point>>(
      {{0x0, 0x1F},      {0x7F, 0xA0},     {0xAD, 0xAD},       {0x34F, 0x34F},     {0x61C, 0x61C},
       {0x115F, 0x1160}, {0x1680, 0x1680}, {0x17B4, 0x17B5},   {0x180B, 0x180F},   {0x2000, 0x200F},
       {0x2028, 0x202F}, {0x205F, 0x206F}, {0x2800, 0x2800},   {0x3000, 0x3000},   {0x3164, 0x3164},
       {0xE000, 0xF8FF}, {0xFDD0, 0xFDEF}, {0xFE00, 0xFE0F},   {0xFEFF, 0xFEFF},   {0xFFA0, 0xFFA0},
       {0xFFF0, 0xFFFC}, {0xFFFE, 0xFFFF}, {0x1BCA0, 0x1BCA3}, {0x1D173, 0x1D17A}, {first_tag, 0x10FFFF}});
  if (point >= ' ' && point <= '~') return false;
  return std::ranges::any_of(ranges, [&](const auto& range) { return point >= range.first && point <= range.second; });
}

/// `replace` is given each character that does not show, as a number and as UTF-8.
template <class Replace>
std::string replace_invisible(std::string_view text, Replace replace) {
  std::string replaced;
  for (const auto* at = text.begin(); at != text.end();) {
    const auto* start = at;
    const auto point = utf::utf_traits<char>::decode(at, text.end());
    if (point == utf::illegal || point == utf::incomplete) {
      replaced += "\uFFFD";
      at = start + 1;
    } else if (does_not_show(point)) {
      replaced += replace(point, std::string(start, at));
    } else {
      replaced.append(start, at);
    }
  }
  return replaced;
}

/// White space is a word of its own, except for one space between two others, so that any change shows.
Words words_of(std::string_view text) {
  constexpr std::string_view blanks = " \t\r\n";
  Words words;
  while (!text.empty()) {
    const bool blank = has(blanks, text.front());
    const std::string_view run = text.substr(0, blank ? text.find_first_not_of(blanks) : text.find_first_of(blanks));
    text.remove_prefix(run.size());
    if (run != " " || words.empty() || text.empty()) words.emplace_back(run);
  }
  return words;
}

std::string shown(std::span<const std::string> words) {
  Words parts;
  for (const std::string& word : words) {
    const bool blank = trim(word).empty();
    if (blank && word.find_first_not_of(' ') == std::string::npos) {
      parts.push_back("<" + count_of(word.size(), "space") + ">");
    } else if (blank && word.size() > 8) {
      parts.push_back(fmt::format("<{} characters of white space>", word.size()));
    } else {
      parts.push_back(visible(word));
    }
  }
  return join(parts, " ");
}

/// Words that both texts have, and then those that only one has.
struct Stretch {
  Words common;
  Words removed;
  Words added;
};

std::vector<Stretch> stretches_of(Words before, Words after) {
  // The time that a comparison takes grows with the square of the words that differ.
  constexpr std::size_t most_compared = 600;
  const auto [old_rest, new_rest] = std::ranges::mismatch(before, after);
  std::vector<Stretch> stretches = {{Words(before.begin(), old_rest)}};
  before.erase(before.begin(), old_rest);
  after.erase(after.begin(), new_rest);
  Words ending;
  for (; !before.empty() && !after.empty() && before.back() == after.back(); before.pop_back(), after.pop_back())
    ending.push_back(before.back());
  if (before.empty() || after.empty() || before.size() + after.size() > most_compared) {
    stretches.back().removed = std::move(before);
    stretches.back().added = std::move(after);
  } else {
    dtl::Diff<std::string> diff(before, after);
    diff.compose();
    for (const auto& [word, edit] : diff.getSes().getSequence()) {
      const bool common = edit.type == dtl::SES_COMMON;
      if (common && !(stretches.back().removed.empty() && stretches.back().added.empty())) stretches.emplace_back();
      Stretch& last = stretches.back();
      (common ? last.common : edit.type == dtl::SES_ADD ? last.added : last.removed).push_back(word);
    }
  }
  stretches.push_back({Words(ending.rbegin(), ending.rend())});
  return stretches;
}

/// Keeps the few words that stand next to a change.
std::string context_of(std::span<const std::string> words, bool follows_change, bool leads_to_change) {
  constexpr std::size_t kept = 6;
  const std::size_t first = follows_change ? kept : 0;
  const std::size_t last = leads_to_change ? kept : 0;
  if (words.size() <= first + last + 2) return shown(words);
  return std::string(trim(shown(words.first(first)) + " … " + shown(words.last(last))));
}

}  // namespace

std::string visible(std::string_view text) {
  std::string tagged;
  std::string line = replace_invisible(text, [&](utf::code_point point, const std::string& /*bytes*/) -> std::string {
    if (point == '\n' || point == '\t' || point == '\r') return point == '\n' ? "\\n" : point == '\t' ? "\\t" : "\\r";
    // Models read Unicode's tag characters as the ASCII that they mirror.
    if (point >= first_tag + ' ' && point <= first_tag + '~') tagged += static_cast<char>(point - first_tag);
    return fmt::format("<U+{:04X}>", point);
  });
  return tagged.empty() ? line : fmt::format("<hidden text: {}>{}", tagged, line);
}

std::string escape_invisible(std::string_view json) {
  return replace_invisible(json, [](utf::code_point point, const std::string& bytes) {
    if (point == '\n') return bytes;
    const std::string quoted = Json(bytes).dump(-1, ' ', true);
    return quoted.substr(1, quoted.size() - 2);
  });
}

std::string word_diff(std::string_view before, std::string_view after) {
  const std::vector<Stretch> stretches = stretches_of(words_of(before), words_of(after));
  Words parts;
  for (const Stretch& stretch : stretches) {
    if (!stretch.common.empty())
      parts.push_back(context_of(stretch.common, &stretch != &stretches.front(), &stretch != &stretches.back()));
    if (!stretch.removed.empty()) parts.push_back("[-" + shown(stretch.removed) + "-]");
    if (!stretch.added.empty()) parts.push_back("{+" + shown(stretch.added) + "+}");
  }
  return join(parts, " ");
}

}  // namespace mcpcanary::contract
