#include "contract/tools.hpp"

#include <mutex>
#include <unordered_map>

#include "base/crypto.hpp"
#include "base/json.hpp"
#include "base/text.hpp"

namespace mcpcanary::contract {
namespace {

constexpr std::array schema_members = {"inputSchema", "outputSchema"};

std::uint64_t checksum(std::string_view text) {
  std::uint64_t sum = 0;
  for (const char byte : sha256(text).substr(0, sizeof sum)) sum = sum << 8U | static_cast<unsigned char>(byte);
  return sum;
}

/// Sorts the lists whose order means nothing in JSON Schema.
void sort_unordered_lists(Json& schema) {
  if (!schema.is_structured()) return;
  for (const auto& item : schema.items()) {
    Json& value = item.value();
    sort_unordered_lists(value);
    const bool unordered =
        schema.is_object() && has(std::array{"required", "enum", "type", "anyOf", "oneOf", "allOf"}, item.key());
    if (unordered && value.is_array()) std::sort(value.begin(), value.end());
  }
}

/// Holds each text once, since the targets of a fleet mostly list the same tools. Any thread may use it.
class SharedTexts : public std::enable_shared_from_this<SharedTexts> {
 public:
  using Text = std::shared_ptr<const std::string>;

  Text share(const std::string& text, Definition definition) {
    const std::lock_guard lock(mutex_);
    if (const auto known = texts_.find(text); known != texts_.end()) {
      if (Text held = known->second.lock()) return held;
      texts_.erase(known);
    }
    if (definition == Definition::wanted && bytes_ + text.size() > limits::definition_bytes) return nullptr;
    bytes_ += text.size();
    Text held(new std::string(text), [self = shared_from_this()](const std::string* unused) { self->release(unused); });
    texts_.emplace(*held, held);
    return held;
  }

 private:
  void release(const std::string* unused) {
    const std::unique_ptr<const std::string> text(unused);
    const std::lock_guard lock(mutex_);
    bytes_ -= text->size();
    // Another thread may have put an equal text in its place already.
    if (const auto entry = texts_.find(*text); entry != texts_.end() && entry->first.data() == text->data())
      texts_.erase(entry);
  }

  /// A text is released while the lock is held if there is no memory left to share it.
  std::recursive_mutex mutex_;
  std::unordered_map<std::string_view, std::weak_ptr<const std::string>> texts_;
  std::size_t bytes_ = 0;
};

}  // namespace

// The two checksums are stored, so they must stay as they are.
ToolDigest digest_of(Json tool, Definition definition) {
  static const auto texts = std::make_shared<SharedTexts>();
  Json schemas = Json::array();
  for (const char* name : schema_members) schemas.push_back(std::move(tool[name]));
  sort_unordered_lists(schemas);
  const std::string schema_text = dump(schemas);
  const std::string prose = text_at(tool, "description") + dump(member(tool, "annotations"));
  Json rest = Json::object();
  for (const char* name : {"name", "title", "description", "annotations", "execution"}) {
    if (!member(tool, name).is_null()) rest[name] = std::move(tool[name]);
  }
  return {checksum(schema_text), checksum(prose), texts->share("[" + schema_text + "," + dump(rest) + "]", definition)};
}

Json definition_of(const ToolDigest& tool) {
  if (!tool.definition) return nullptr;
  Json parts = Json::parse(*tool.definition);
  Json definition = std::move(parts[1]);
  for (std::size_t nth = 0; nth < schema_members.size(); ++nth) {
    if (!parts[0][nth].is_null()) definition[schema_members.at(nth)] = std::move(parts[0][nth]);
  }
  return definition;
}

Json without_secrets(Json value, const std::vector<Secret>& secrets) {
  if (value.is_string()) return redact(value.get_ref<const std::string&>(), secrets);
  if (!value.is_structured()) return value;
  Json clean(value.type());
  for (const auto& item : value.items()) {
    (clean.is_array() ? clean.emplace_back() : clean[redact(item.key(), secrets)]) =
        without_secrets(std::move(item.value()), secrets);
  }
  return clean;
}

}  // namespace mcpcanary::contract
