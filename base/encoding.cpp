#include "base/encoding.hpp"

#include <fmt/core.h>
#include <openssl/evp.h>
#include <cctype>
#include <charconv>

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

std::string form_escape(std::string_view text) {
  std::string escaped;
  for (const char letter : text) {
    const auto byte = static_cast<unsigned char>(letter);
    if (std::isalnum(byte) != 0 || has(std::string_view("-._~"), letter)) {
      escaped += letter;
    } else {
      escaped += letter == ' ' ? "+" : fmt::format("%{:02X}", byte);
    }
  }
  return escaped;
}

std::string form_unescape(std::string_view text) {
  std::string plain;
  for (std::size_t i = 0; i < text.size(); ++i) {
    unsigned char byte = 0;
    const auto digits = text.substr(i + 1, 2);
    if (text[i] == '%' && digits.size() == 2 &&
        std::from_chars(digits.begin(), digits.end(), byte, 16).ptr == digits.end()) {
      plain += static_cast<char>(byte);
      i += 2;
    } else {
      plain += text[i] == '+' ? ' ' : text[i];
    }
  }
  return plain;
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
