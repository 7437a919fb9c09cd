#pragma once

#include <string>
#include <string_view>

// How a server's texts are shown to the person who reviews them.
namespace mcpcanary::contract {

/// One line, in which each character that would not show is spelt out, such as <U+200B>.
std::string visible(std::string_view text);
/// The same JSON, with \u escapes for such characters, so that they show in a review of the file.
std::string escape_invisible(std::string_view json);

/// "Search [-the-] {+all+} documents", as `git diff --word-diff` writes it. Long stretches without a change are cut.
std::string word_diff(std::string_view before, std::string_view after);

}  // namespace mcpcanary::contract
