#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace mcpcanary {

using Words = std::vector<std::string>;

/// Cuts a statement into clauses of lower-case words. `JWTExpired`, `jwt_expired` and "JWT expired" give the same
/// words; "isn't" gives "is not"; a slash gives "or"; and a URL gives "jwks" if it leads to keys, else "url".
std::vector<Words> clauses_of(std::string_view statement);

/// A run of words to look for. In "no|without .. credential*", a bar separates choices, ".." stands for up to five
/// words and a star for any ending. A leading "^" ties the run to the start of the clause.
class Phrase {
 public:
  Phrase(const char* pattern);  // NOLINT(google-explicit-constructor): tables of patterns read better as literals.
  bool found_in(const Words& words) const;

 private:
  bool matches_at(const Words& words, std::size_t word, std::size_t term) const;

  bool anchored_ = false;
  std::vector<Words> terms_;
};

using Phrases = std::vector<Phrase>;
bool any_found(const Phrases& phrases, const Words& words);

}  // namespace mcpcanary
