#include "config/secret_source.hpp"

#include "base/text.hpp"
#include "config/document.hpp"

namespace mcpcanary {

Result<Secret> SecretSource::read() const {
  if (file.empty()) return literal;
  const auto content = read_file(file, limits::token_bytes).and_then([&](const std::string& bytes) {
    return decode_text(bytes).map_error([&](const std::string& error) { return file.string() + " " + error; });
  });
  if (!content) return fail("{}", content.error());
  if (trim(*content).empty()) return fail("{} is empty", file.string());
  return Secret(trim(*content));
}

}  // namespace mcpcanary
