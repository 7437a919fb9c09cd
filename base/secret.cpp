#include "base/secret.hpp"

#include <openssl/crypto.h>
#include <algorithm>
#include <cctype>
#include <mutex>
#include <unordered_set>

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

/// The standard alphabet of base64 has a slash too.
bool is_encoded_character(char letter) { return is_token_character(letter) || letter == '/'; }

/// Calls `visit` with each longest run of such characters, and each other character alone, while it gives true.
template <class Visit>
bool for_each_run(std::string_view text, bool (*belongs)(char), Visit visit) {
  while (!text.empty()) {
    const auto length = std::max<std::size_t>(std::find_if_not(text.begin(), text.end(), belongs) - text.begin(), 1);
    if (!visit(text.substr(0, length))) return false;
    text.remove_prefix(length);
  }
  return true;
}

template <class Test>
bool any_fragment(std::string_view text, Test test) {
  for (std::size_t at = 0; at + revealing_fragment <= text.size(); ++at) {
    if (test(text.substr(at, revealing_fragment))) return true;
  }
  return false;
}

/// Digests of fragments of the secrets that this process has used. Any thread may scrub.
class RememberedSecrets {
 public:
  void add(std::string_view fragment) {
    constexpr std::size_t most_in_a_generation = 100'000;
    const std::lock_guard lock(mutex_);
    if (newer_.size() == most_in_a_generation) older_ = std::exchange(newer_, {});
    newer_.insert(std::hash<std::string_view>()(fragment));
  }

  bool are_quoted_in(std::string_view text) const {
    const std::lock_guard lock(mutex_);
    return any_fragment(text, [this](std::string_view fragment) {
      const std::size_t digest = std::hash<std::string_view>()(fragment);
      return newer_.contains(digest) || older_.contains(digest);
    });
  }

 private:
  mutable std::mutex mutex_;
  std::unordered_set<std::size_t> newer_;
  std::unordered_set<std::size_t> older_;
};

RememberedSecrets& remembered() {
  static RememberedSecrets secrets;
  return secrets;
}

bool has_fragment(std::string_view text, const std::vector<Secret>& secrets) {
  return any_fragment(text, [&](std::string_view fragment) {
    return std::any_of(secrets.begin(), secrets.end(),
                       [&](const Secret& secret) { return contains(secret.reveal(), fragment); });
  });
}

bool has_jwt(std::string_view text) {
  return any_fragment(text, [](std::string_view fragment) {
    return fragment.starts_with("eyJ") && std::all_of(fragment.begin(), fragment.end(), is_token_character);
  });
}

/// What a word would mean as base64 or hex, wherever in it the encoding begins.
std::vector<std::string> decodings_of(std::string_view word) {
  std::vector<std::string> decodings;
  const std::string unescaped = contains(word, "%") ? form_unescape(replace_all(word, "+", "%2B")) : std::string(word);
  for (const std::string& part : split(unescaped, ".~%=")) {
    for (std::size_t start = 0; start < 4 && start + shortest_secret < part.size(); ++start) {
      const std::size_t length = part.size() - start;
      if (auto bytes = decode_base64(part.substr(start, length - (length % 4 == 1 ? 1 : 0))))
        decodings.push_back(std::move(*bytes));
      if (auto bytes = start < 2 ? decode_hex(part.substr(start, length - length % 2)) : std::nullopt)
        decodings.push_back(std::move(*bytes));
    }
  }
  return decodings;
}

bool encodes_secret(std::string_view word, const std::vector<Secret>& secrets, int layers = 2) {
  if (word.size() <= shortest_secret || layers == 0) return false;
  for (const std::string& bytes : decodings_of(word)) {
    const auto has_whole = [&](const Secret& secret) {
      return secret.reveal().size() >= shortest_secret &&
             (contains(bytes, secret.reveal()) ||
              (secret.reveal().size() <= bytes.size() && contains(bytes, form_escape(secret.reveal()))));
    };
    const auto is_clean = [&](std::string_view inner) { return !encodes_secret(inner, secrets, layers - 1); };
    if (has_jwt(bytes) || has_fragment(bytes, secrets) || remembered().are_quoted_in(bytes) ||
        std::any_of(secrets.begin(), secrets.end(), has_whole) || !for_each_run(bytes, is_encoded_character, is_clean))
      return true;
  }
  return false;
}

bool hides_secret(std::string_view run, const std::vector<Secret>& secrets) {
  return (run.size() >= revealing_fragment && remembered().are_quoted_in(run)) || encodes_secret(run, secrets);
}

}  // namespace

Secret::Secret(std::string_view text) : size_(text.size()) {
  if (text.empty()) return;
  bytes_.reset(static_cast<char*>(OPENSSL_memdup(text.data(), text.size())),
               [size = size_](char* bytes) { OPENSSL_clear_free(bytes, size); });
  if (!bytes_) throw std::bad_alloc();
}

void remember_secret(const Secret& secret) {
  constexpr std::size_t most_fragments = 8;
  // A JWT is known by its shape.
  if (secret.reveal().starts_with("eyJ")) return;
  for_each_run(secret.reveal(), is_encoded_character, [](std::string_view run) {
    if (run.size() < revealing_fragment) return true;
    const std::size_t stride = std::max(revealing_fragment, run.size() / most_fragments);
    for (std::size_t at = 0; at + revealing_fragment < run.size(); at += stride)
      remembered().add(run.substr(at, revealing_fragment));
    remembered().add(run.substr(run.size() - revealing_fragment));
    return true;
  });
}

bool quotes_secret(std::string_view text, const std::vector<Secret>& secrets) {
  return !for_each_run(text, is_encoded_character, [&](std::string_view run) {
    return !has_fragment(run, secrets) && !hides_secret(run, secrets);
  });
}

std::string redact(std::string_view text, const std::vector<Secret>& secrets) {
  const auto is_odd = [](unsigned char letter) { return std::isdigit(letter) != 0 || std::isupper(letter) != 0; };
  std::string rest(text);
  for (const Secret& secret : secrets) {
    // Every header's value is held as a secret, and a short one may be a common word.
    const std::string_view value = secret.reveal();
    if (value.size() >= revealing_fragment || (value.size() > shortest_secret && std::ranges::any_of(value, is_odd)))
      rest = replace_all(rest, value, redacted);
  }
  std::string clean;
  for_each_run(rest, is_encoded_character, [&](std::string_view run) {
    // Decoding is too dear for every word, so it is kept for those that do not read like one.
    const bool reveals =
        run.size() >= revealing_fragment &&
        ((has_jwt(run) && std::ranges::count(run, '.') >= 2) || has_fragment(run, secrets) ||
         remembered().are_quoted_in(run) || (std::ranges::count_if(run, is_odd) >= 8 && encodes_secret(run, secrets)));
    clean += reveals ? redacted : run;
    return true;
  });
  return clean;
}

std::string scrub(std::string_view text, const std::vector<Secret>& secrets, std::size_t most) {
  // Cutting comes last, so that it cannot leave half a secret unrecognized.
  std::string rest(text.substr(0, most + limits::token_bytes));
  for (const auto& secret : secrets) {
    if (secret.reveal().size() < shortest_secret || secret.reveal().size() > rest.size()) continue;
    rest = replace_all(replace_all(rest, secret.reveal(), redacted), form_escape(secret.reveal()), redacted);
  }
  std::string clean;
  for_each_run(rest, is_encoded_character, [&](std::string_view whole) {
    const std::string_view run = whole.substr(0, 4 * most);
    if (hides_secret(run, secrets)) {
      clean += redacted;
    } else {
      for_each_run(run, is_token_character, [&](std::string_view word) {
        const bool like_jwt = word.size() >= revealing_fragment && contains(word, "eyJ");
        clean += like_jwt || has_fragment(word, secrets) ? redacted : word;
        return true;
      });
    }
    return clean.size() < 4 * most;
  });
  return printable(clean, most);
}

}  // namespace mcpcanary
