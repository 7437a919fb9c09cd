#include "probes/refusal/phrase.hpp"

#include <cctype>

#include "base/encoding.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

bool is_upper(char letter) { return letter >= 'A' && letter <= 'Z'; }
bool is_lower(char letter) { return letter >= 'a' && letter <= 'z'; }

std::string without_urls(std::string_view statement) {
  std::string text;
  for (const auto& word : split(statement, " \t\r\n")) {
    const auto start = word.find("://");
    if (start == std::string::npos) {
      text += word + " ";
      continue;
    }
    const auto leads_to = [&](const char* part) { return contains(word, part); };
    const bool keys =
        leads_to("jwks") || leads_to("openid-configuration") || leads_to("/certs") || leads_to("introspect");
    text += std::string(keys ? "jwks" : "url") + (word.back() == '.' || word.back() == ':' ? ". " : " ");
  }
  return text;
}

std::string in_plain_words(std::string_view statement) {
  static const Fields spellings = {
      {"’", "'"},         {"can't", "cannot"},      {"Can't", "cannot"}, {"can not", "cannot"}, {"n't", " not"},
      {"OAuth", "oauth"}, {"on or after", "after"}, {"and/or", "or"},    {"OpenID", "openid"},  {"JWKs", "JWKS"},
      {"/", " or "}};
  std::string text = without_urls(statement);
  for (const auto& [from, to] : spellings) text = replace_all(text, from, to);
  return text;
}

bool starts_camel_word(const std::string& text, std::size_t at) {
  return at > 0 && is_upper(text[at]) && (is_lower(text[at - 1]) || (is_upper(text[at - 1]) && is_lower(text[at + 1])));
}

}  // namespace

std::vector<Words> clauses_of(std::string_view statement) {
  const std::string text = in_plain_words(statement);
  std::vector<Words> clauses(1);
  bool in_word = false;
  for (std::size_t at = 0; at < text.size(); ++at) {
    const auto letter = static_cast<unsigned char>(text[at]);
    const bool continues = in_word && !starts_camel_word(text, at);
    in_word = std::isalnum(letter) != 0;
    if (in_word) {
      (continues ? clauses.back().back() : clauses.back().emplace_back()) += static_cast<char>(std::tolower(letter));
    } else if (has(std::string_view(".:;!?"), text[at]) && text[at + 1] == ' ' && !clauses.back().empty()) {
      clauses.emplace_back();
    }
  }
  if (clauses.back().empty()) clauses.pop_back();
  return clauses;
}

Phrase::Phrase(const char* pattern) : anchored_(pattern[0] == '^') {
  for (const auto& term : split(pattern, " ^")) terms_.push_back(split(term, "|"));
}

bool Phrase::found_in(const Words& words) const {
  for (std::size_t start = 0; start < (anchored_ ? 1 : words.size()); ++start) {
    if (matches_at(words, start, 0)) return true;
  }
  return false;
}

bool Phrase::matches_at(const Words& words, std::size_t word, std::size_t term) const {
  constexpr std::size_t widest_gap = 5;
  if (term == terms_.size()) return true;
  if (word >= words.size()) return false;
  if (terms_[term].front() == "..") {
    for (std::size_t gap = 0; gap <= widest_gap; ++gap) {
      if (matches_at(words, word + gap, term + 1)) return true;
    }
    return false;
  }
  const auto fits = [&](std::string_view choice) {
    return choice.ends_with('*') ? words[word].starts_with(choice.substr(0, choice.size() - 1)) : words[word] == choice;
  };
  return std::any_of(terms_[term].begin(), terms_[term].end(), fits) && matches_at(words, word + 1, term + 1);
}

bool any_found(const Phrases& phrases, const Words& words) {
  return std::any_of(phrases.begin(), phrases.end(), [&](const Phrase& phrase) { return phrase.found_in(words); });
}

}  // namespace mcpcanary
