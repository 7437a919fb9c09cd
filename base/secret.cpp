#include "base/secret.hpp"

#include <openssl/crypto.h>
#include <cctype>

#include "base/encoding.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

constexpr std::string_view redacted = "[redacted]";
/// Servers often echo only the start or the end of a token.
constexpr std::size_t revealing_fragment = 12;
constexpr std::size_t shortest_secret = 4;

bool is_token_character(char letter) {
  return std::isalnum(static_cast<unsigned char>(letter)) != 0 || has(std::string_view("-_.+~%"), letter);
}

bool gives_away(std::string_view word, const std::vector<Secret>& secrets) {
  if (word.size() < revealing_fragment) return false;
  if (contains(word, "eyJ")) return true;
  for (std::size_t at = 0; at + revealing_fragment <= word.size(); ++at) {
    for (const auto& secret : secrets) {
      if (contains(secret.reveal(), word.substr(at, revealing_fragment))) return true;
    }
  }
  return false;
}

}  // namespace

Secret::Secret(std::string_view text) : size_(text.size()) {
  if (text.empty()) return;
  bytes_.reset(static_cast<char*>(OPENSSL_memdup(text.data(), text.size())),
               [size = size_](char* bytes) { OPENSSL_clear_free(bytes, size); });
  if (!bytes_) throw std::bad_alloc();
}

std::string scrub(std::string_view text, const std::vector<Secret>& secrets, std::size_t most) {
  // Cutting comes last, so that it cannot leave half a secret unrecognized.
  std::string rest(text.substr(0, most + limits::token_bytes));
  for (const auto& secret : secrets) {
    if (secret.reveal().size() < shortest_secret || secret.reveal().size() > rest.size()) continue;
    rest = replace_all(replace_all(rest, secret.reveal(), redacted), form_escape(secret.reveal()), redacted);
  }
  std::string clean;
  for (auto at = rest.cbegin(); at != rest.cend() && clean.size() < 4 * most;) {
    const auto end = std::max(std::find_if_not(at, rest.cend(), is_token_character), at + 1);
    const std::string_view word(&*at, std::min<std::size_t>(end - at, 4 * most));
    clean += gives_away(word, secrets) ? redacted : word;
    at = end;
  }
  return printable(clean, most);
}

}  // namespace mcpcanary
