#include "probes/steps/expectations.hpp"

#include <re2/re2.h>

#include "base/text.hpp"
#include "config/placeholders.hpp"
#include "probes/mcp/messages.hpp"

namespace mcpcanary::steps {
namespace {

/// A result, in the forms that expectations look at.
struct Content {
  explicit Content(const Json& result) : everything(mcp::result_text(result)) {
    const std::vector<std::string> texts = mcp::result_texts(result);
    text = texts.empty() ? everything : Json(join(texts, "\n"));
    if (!member(result, "structuredContent").is_null()) data.emplace(result["structuredContent"]);
    for (auto next = texts.begin(); !data && next != texts.end(); ++next) {
      if (auto parsed = parse_json(*next)) data.emplace(std::move(*parsed));
    }
  }

  const Json* at(const std::string& path) const {
    return data ? value_at(*data, path) : path.empty() ? &text : nullptr;
  }

  /// What a comparison without a path is about.
  const Json& whole_for(Comparison comparison, const Json& operand) const {
    if (comparison == Comparison::contains || comparison == Comparison::not_contains) return everything;
    const bool of_text = comparison == Comparison::matches || operand.is_string() ||
                         (comparison >= Comparison::length && !(data && data->is_structured()));
    return of_text || !data ? text : *data;
  }

  /// The text with the structured content, and without.
  Json everything;
  Json text;
  /// The structured content, or else the first text that is JSON.
  std::optional<Json> data;
};

std::optional<std::size_t> length_of(const Json& value) {
  if (value.is_string()) return count_characters(value.get_ref<const std::string&>());
  return value.is_structured() ? std::optional(value.size()) : std::nullopt;
}

/// Empty for a value that is neither a text nor a list.
std::optional<bool> holds_part(const Json& value, const Json& part) {
  const std::string wanted = as_text(part);
  if (value.is_string()) return contains(value.get_ref<const std::string&>(), wanted);
  if (!value.is_array()) return std::nullopt;
  return std::ranges::any_of(value, [&](const Json& item) { return as_text(item) == wanted; });
}

bool is_met(const Expectation& expectation, const Json& value, const Json& operand) {
  const bool numbers = value.is_number() && operand.is_number();
  const Json length = length_of(value);
  const bool lengths = length.is_number() && operand.is_number();
  switch (expectation.comparison) {
    case Comparison::equals:
      return value == operand;
    case Comparison::not_equals:
      return value != operand;
    case Comparison::contains:
      return holds_part(value, operand) == true;
    case Comparison::not_contains:
      return holds_part(value, operand) == false;
    case Comparison::matches:
      return !value.is_structured() && !value.is_null() && RE2::PartialMatch(as_text(value), *expectation.pattern);
    case Comparison::at_least:
      return numbers && value >= operand;
    case Comparison::at_most:
      return numbers && value <= operand;
    case Comparison::length:
      return lengths && length == operand;
    case Comparison::min_length:
      return lengths && length >= operand;
    case Comparison::max_length:
      return lengths && length <= operand;
    default:
      return operand == true;
  }
}

class Judge {
 public:
  Judge(const Json& result, const std::vector<Secret>& secrets) : content_(result), secrets_(secrets) {}

  std::optional<Mismatch> compare(const Expectation& expectation, const Json& operand) const {
    static const std::map<Comparison, const char*> verbs = {{Comparison::equals, "to equal"},
                                                            {Comparison::not_equals, "not to equal"},
                                                            {Comparison::contains, "to contain"},
                                                            {Comparison::not_contains, "not to contain"},
                                                            {Comparison::matches, "to match"},
                                                            {Comparison::at_least, "to be at least"},
                                                            {Comparison::at_most, "to be at most"},
                                                            {Comparison::length, "to have a length of"},
                                                            {Comparison::min_length, "to have a length of at least"},
                                                            {Comparison::max_length, "to have a length of at most"}};
    const auto& [path, comparison, written, pattern] = expectation;
    const Json* value = path ? content_.at(*path) : &content_.whole_for(comparison, operand);
    const bool of_presence = comparison == Comparison::exists;
    if (value == nullptr ? of_presence && operand == false : is_met(expectation, *value, operand)) return std::nullopt;
    const std::string place = path.value_or("").empty() ? "the result" : printable(*path);
    Mismatch mismatch{of_presence ? (operand == true ? "a value at " : "nothing at ") + place
                                  : fmt::format("{} {} {}", place, verbs.at(comparison), quote(operand)),
                      value == nullptr ? nothing() : quote(*value)};
    if (value != nullptr && comparison >= Comparison::length && length_of(*value))
      mismatch.got = fmt::format("a length of {}: {}", *length_of(*value), mismatch.got);
    return mismatch;
  }

  Result<Json, Mismatch> take(const std::string& name, const std::string& path) const {
    const Json* value = content_.at(path);
    const std::string expected =
        fmt::format("a value at {} to save as {}", path.empty() ? "the top" : printable(path), name);
    if (value == nullptr) return tl::unexpected(Mismatch{expected, nothing()});
    if (dump(*value).size() > limits::saved_value_bytes)
      return tl::unexpected(Mismatch{expected, "one that is larger than " + size_in_words(limits::saved_value_bytes)});
    return Result<Json, Mismatch>(tl::in_place, *value);
  }

 private:
  /// A string is not escaped first, or a secret in it might no longer be recognized.
  std::string quote(const Json& value) const {
    constexpr std::size_t most = 200;
    if (value.is_string()) return '"' + scrub(value.get_ref<const std::string&>(), secrets_, most) + '"';
    return scrub(dump(value), secrets_, most);
  }

  std::string nothing() const {
    return content_.data ? "nothing there, in " + quote(*content_.data)
                         : "a result that is not JSON: " + quote(content_.text);
  }

  Content content_;
  const std::vector<Secret>& secrets_;
};

}  // namespace

Json filled(const Json& value, const Saved& saved) {
  return fill_placeholders(value, [&](const std::string& name) { return saved.at(name); });
}

Result<Saved, Mismatch> judge(const CheckStep& step, const Json& result, Duration taken, Saved saved,
                              const std::vector<Secret>& secrets) {
  const Judge of_result(result, secrets);
  for (const Expectation& expectation : step.expectations) {
    const Json operand = Json::parse(expectation.value);
    if (expectation.comparison == Comparison::max_latency) {
      if (taken <= operand.get<Duration>()) continue;
      return tl::unexpected(Mismatch{"a result within " + in_words(operand.get<Duration>()),
                                     fmt::format("one after {} ms", taken.count()), true});
    }
    if (auto mismatch = of_result.compare(expectation, expectation.pattern ? operand : filled(operand, saved)))
      return tl::unexpected(std::move(*mismatch));
  }
  for (const auto& [name, path] : step.saves) {
    auto value = of_result.take(name, path);
    if (!value) return tl::unexpected(std::move(value.error()));
    saved[name] = std::move(*value);
  }
  return saved;
}

}  // namespace mcpcanary::steps
