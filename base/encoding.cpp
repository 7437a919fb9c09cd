#include "base/encoding.hpp"

#include <curl/curl.h>
#include <fmt/core.h>
#include <openssl/evp.h>
#include <cctype>
#include <charconv>

#include "base/handle.hpp"
#include "base/text.hpp"

namespace mcpcanary {

std::string base64(std::string_view bytes) {
  std::string text((bytes.size() + 2) / 3 * 4 + 1, '\0');
  text.resize(EVP_EncodeBlock(as_writable_bytes(text), as_bytes(bytes), static_cast<int>(bytes.size())));
  return text;
}

std::string base64url(std::string_view bytes) {
  std::string text = base64(bytes);
  std::replace(text.begin(), text.end(), '+', '-');
  std::replace(text.begin(), text.end(), '/', '_');
  std::erase(text, '=');
  return text;
}

std::optional<std::string> decode_base64(std::string_view text) {
  std::string standard(text.substr(0, text.find_last_not_of('=') + 1));
  std::replace(standard.begin(), standard.end(), '-', '+');
  std::replace(standard.begin(), standard.end(), '_', '/');
  const auto in_alphabet = [](unsigned char letter) { return std::isalnum(letter) || letter == '+' || letter == '/'; };
  if (standard.size() % 4 == 1 || !std::all_of(standard.begin(), standard.end(), in_alphabet)) return std::nullopt;
  const std::size_t length = standard.size() * 3 / 4;
  standard.append((4 - standard.size() % 4) % 4, '=');
  std::string bytes(standard.size(), '\0');
  if (EVP_DecodeBlock(as_writable_bytes(bytes), as_bytes(standard), static_cast<int>(standard.size())) < 0) {
    return std::nullopt;
  }
  bytes.resize(length);
  return bytes;
}

std::string hex(std::string_view bytes) {
  std::string text;
  for (const char byte : bytes) text += fmt::format("{:02x}", static_cast<unsigned char>(byte));
  return text;
}

std::optional<std::string> decode_hex(std::string_view text) {
  std::string bytes;
  for (; !text.empty(); text.remove_prefix(2)) {
    unsigned char byte = 0;
    if (text.size() < 2 || std::from_chars(text.data(), text.data() + 2, byte, 16).ptr != text.data() + 2)
      return std::nullopt;
    bytes += static_cast<char>(byte);
  }
  return bytes;
}

// Given a length of 0, libcurl looks for a terminating null.
std::string form_escape(std::string_view text) {
  if (text.empty()) return "";
  const Handle<char, curl_free> escaped(curl_easy_escape(nullptr, text.data(), static_cast<int>(text.size())));
  if (!escaped) throw std::bad_alloc();
  return replace_all(escaped.get(), "%20", "+");
}

std::string form_unescape(std::string_view text) {
  const std::string spaced = replace_all(text, "+", " ");
  int length = 0;
  const Handle<char, curl_free> plain(
      curl_easy_unescape(nullptr, spaced.c_str(), static_cast<int>(spaced.size()), &length));
  if (!plain) throw std::bad_alloc();
  return {plain.get(), static_cast<std::size_t>(length)};
}

std::string form_encode(const Fields& fields) {
  std::vector<std::string> pairs;
  for (const auto& [name, value] : fields) pairs.push_back(form_escape(name) + "=" + form_escape(value));
  return join(pairs, "&");
}

Fields form_decode(std::string_view text) {
  Fields fields;
  for (const auto& pair : split(text, "&")) {
    const auto equals = std::min(pair.find('='), pair.size());
    fields.emplace_back(form_unescape(pair.substr(0, equals)),
                        form_unescape(pair.substr(std::min(equals + 1, pair.size()))));
  }
  return fields;
}

std::string field_value(const Fields& fields, std::string_view name) {
  for (const auto& [key, value] : fields) {
    if (key == name) return value;
  }
  return {};
}

}  // namespace mcpcanary
