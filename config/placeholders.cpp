#include "config/placeholders.hpp"

#include "base/json.hpp"
#include "base/text.hpp"

namespace mcpcanary {
namespace {

using Saved = std::function<Json(const std::string&)>;

Json fill_text(std::string_view text, const Saved& saved) {
  constexpr std::size_t longest_placeholder = 100;
  const std::size_t whole = text.size();
  std::string filled;
  for (auto start = text.find("{{"); start != std::string_view::npos; start = text.find("{{")) {
    filled += text.substr(0, start);
    text.remove_prefix(start);
    const std::size_t end = text.substr(0, longest_placeholder).find("}}");
    const std::string name(end == std::string_view::npos ? "" : trim(text.substr(2, end - 2)));
    if (!is_placeholder_name(name)) {
      const bool escaped = text.starts_with("{{{{");
      filled += escaped ? "{{" : "{";
      text.remove_prefix(escaped ? 4 : 1);
    } else if (end + 2 == whole) {
      return saved(name);
    } else {
      filled += as_text(saved(name));
      text.remove_prefix(end + 2);
    }
  }
  return filled.append(text);
}

}  // namespace

bool is_placeholder_name(std::string_view name) {
  constexpr std::size_t longest = 64;
  const auto is_allowed = [](unsigned char letter) {
    return std::isalnum(letter) != 0 || letter == '_' || letter == '-';
  };
  return !name.empty() && name.size() <= longest && std::ranges::all_of(name, is_allowed);
}

Json fill_placeholders(Json value, const Saved& saved) {
  if (value.is_string()) return fill_text(value.get_ref<const std::string&>(), saved);
  if (!value.is_structured()) return value;
  for (Json& inner : value) inner = fill_placeholders(std::move(inner), saved);
  return value;
}

}  // namespace mcpcanary
