#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/secret.hpp"
#include "diagnosis/policy.hpp"

namespace re2 {
class RE2;
}

// A check of several steps, as it is configured. docs/checks.md describes each key.
namespace mcpcanary {

BOOST_DEFINE_ENUM_CLASS(Comparison, exists, equals, not_equals, contains, not_contains, matches, at_least, at_most,
                        length, min_length, max_length, max_latency)

struct Expectation {
  /// A JSON Pointer. Without one it is about the whole result.
  std::optional<std::string> path;
  Comparison comparison = Comparison::exists;
  /// JSON, which may hold placeholders. A latency is in milliseconds.
  std::string value;
  /// Only for `matches`.
  std::shared_ptr<const re2::RE2> pattern = {};

  bool operator==(const Expectation& other) const {
    return path == other.path && comparison == other.comparison && value == other.value;
  }
};

BOOST_DEFINE_ENUM_CLASS(StepAction, call, read, prompt)

struct CheckStep {
  StepAction action = StepAction::call;
  /// The name of the tool or prompt, or the resource's URI, which may hold placeholders.
  std::string subject;
  /// A JSON object, which may hold placeholders.
  std::string arguments = "{}";
  std::vector<Expectation> expectations;
  /// JSON Pointers, by the name under which each value is saved.
  std::map<std::string, std::string> saves;
  bool expects_refusal = false;

  bool operator==(const CheckStep&) const = default;
};

struct StepCheck : CheckPolicy {
  /// Unset: the target's. Empty: none.
  std::optional<std::string> credential;
  /// Unset: the target's.
  std::optional<Duration> timeout;
  std::vector<CheckStep> steps;
  /// What its steps take from the environment, which a failure must not quote.
  std::vector<Secret> secrets;

  bool operator==(const StepCheck&) const = default;
};

}  // namespace mcpcanary
