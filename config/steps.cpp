// A target's checks of several steps.
#include <re2/re2.h>

#include "base/json.hpp"
#include "config/parts.hpp"
#include "config/placeholders.hpp"

namespace mcpcanary {
namespace {

class StepReader {
 public:
  explicit StepReader(StepCheck& check) : check_(check) {}

  void read_step(Section& section) {
    CheckStep& step = check_.steps.emplace_back();
    read_action(section, step);
    if (section.read_value("arguments", step.arguments)) check_arguments(section, step);
    section.each_item("expect", [&](Section& item) { read_expectations(item, step); });
    if (step.expectations.size() > limits::expectations)
      section.reject("expect", fmt::format("a step takes at most {} comparisons", limits::expectations));
    section.section("save", [&](Section& saves) { read_saves(saves, step); });
    section.read("expect_refusal", step.expects_refusal);
    if (step.expects_refusal && (section.given("expect") || section.given("save")))
      section.reject("expect_refusal", "a refused step has no result, so it takes neither expect nor save");
    check_.tests_refusal |= step.expects_refusal;
    keep_secrets(section);
  }

 private:
  void keep_secrets(const Section& section) {
    // A short value is more likely a word or a number, which failures could then no longer show.
    constexpr std::size_t shortest = 8;
    for (const Secret& value : section.variables()) {
      if (value.reveal().size() >= shortest && !has(check_.secrets, value)) check_.secrets.push_back(value);
    }
  }

  void check_placeholders(Section& section, const std::string& key, Json value) const {
    fill_placeholders(std::move(value), [&](const std::string& name) {
      if (!has(saved_, name))
        section.reject(key,
                       fmt::format("no earlier step of this check saves '{}'{}", name, did_you_mean(name, saved_)));
      return Json();
    });
  }

  void read_action(Section& section, CheckStep& step) const {
    int given = 0;
    for_each_enumerator<StepAction>([&](StepAction action, const char* key) {
      given += section.given(key) ? 1 : 0;
      if (section.is_mapping(key)) {
        section.ignore(key);
        section.reject(key, "expected only the name or URI, with arguments and expect as keys of the step");
      } else if (section.read(key, step.subject)) {
        step.action = action;
      }
    });
    if (given != 1) section.reject("", "a step takes exactly one of call, read and prompt");
    if (step.action == StepAction::read) check_placeholders(section, "read", step.subject);
  }

  void check_arguments(Section& section, CheckStep& step) const {
    if (step.arguments == "null") step.arguments = "{}";
    if (!step.arguments.starts_with('{')) section.reject("arguments", "expected a mapping of keys to values");
    if (step.action == StepAction::read) section.reject("arguments", "a read takes none; put values in its URI");
    check_placeholders(section, "arguments", Json::parse(step.arguments));
  }

  static bool read_pointer(Section& section, const std::string& key, std::string& out) {
    std::string text;
    if (!section.read_value(key, text)) return false;
    out = as_text(Json::parse(text));
    try {
      std::ignore = Json::json_pointer(out);
    } catch (const Json::parse_error&) {
      section.reject(key, fmt::format("'{}' is not a JSON Pointer such as /documents/0/id", printable(out, 80)));
    }
    return true;
  }

  void read_saves(Section& saves, CheckStep& step) {
    for (const std::string& name : saves.keys()) {
      if (!is_placeholder_name(name))
        saves.reject(name, "a name is at most 64 letters, digits, dashes and underscores");
      read_pointer(saves, name, step.saves[name]);
      saved_.push_back(name);
    }
    if (step.saves.size() > limits::expectations)
      saves.reject("", fmt::format("a step saves at most {} values", limits::expectations));
  }

  static std::shared_ptr<const RE2> compile(Section& section, const std::string& pattern) {
    RE2::Options options(RE2::Quiet);
    options.set_max_mem(limits::mebibyte);
    auto compiled = std::make_shared<RE2>(pattern.size() > limits::pattern_bytes ? "" : pattern, options);
    if (pattern.size() > limits::pattern_bytes)
      section.reject("matches", fmt::format("is longer than {} bytes", limits::pattern_bytes));
    if (!compiled->ok())
      section.reject("matches",
                     printable(compiled->error()) + "; patterns are RE2's, with no lookaround or backreference");
    return compiled;
  }

  /// Null if the key is absent or wrong.
  static std::optional<Json> read_operand(Section& section, Comparison comparison, const std::string& key) {
    const auto read_as = [&](auto value, auto... least) {
      return section.read(key, value, least...) ? std::optional<Json>(std::in_place, value) : std::nullopt;
    };
    switch (comparison) {
      case Comparison::exists:
        return read_as(std::optional<bool>());
      case Comparison::max_latency:
        return read_as(Duration(), 1ms);
      case Comparison::contains:
      case Comparison::not_contains:
      case Comparison::matches:
        return read_as(std::string());
      default:
        std::string text;
        return section.read_value(key, text) ? std::optional<Json>(std::in_place, Json::parse(text)) : std::nullopt;
    }
  }

  static void check_number(Section& section, Comparison comparison, const Json& operand) {
    if (comparison < Comparison::at_least || comparison == Comparison::max_latency) return;
    const Json number = fill_placeholders(operand, [](const std::string& /*name*/) { return Json(0U); });
    if (comparison >= Comparison::length ? !number.is_number_unsigned() : !number.is_number()) {
      section.reject(name_of(comparison), fmt::format("{} is not a {}number", printable(dump(operand), 80),
                                                      comparison >= Comparison::length ? "whole " : ""));
    }
  }

  void read_expectations(Section& section, CheckStep& step) {
    std::optional<std::string> path;
    if (std::string pointer; read_pointer(section, "path", pointer)) path = pointer;
    bool any = false;
    for_each_enumerator<Comparison>([&](Comparison comparison, const char* key) {
      any |= section.given(key);
      const auto operand = read_operand(section, comparison, key);
      if (!operand) return;
      Expectation& expectation = step.expectations.emplace_back(Expectation{path, comparison, dump(*operand)});
      check_number(section, comparison, *operand);
      if (comparison == Comparison::matches) {
        expectation.pattern = compile(section, as_text(*operand));
      } else {
        check_placeholders(section, key, *operand);
      }
    });
    if (section.given("exists") && !section.given("path")) section.reject("exists", "needs a path");
    if (!any && section.keys().size() == (section.given("path") ? 1 : 0))
      section.reject("", "needs a comparison: " + join(names_of<Comparison>(), ", "));
    keep_secrets(section);
  }

  StepCheck& check_;
  /// By the steps that have been read.
  std::vector<std::string> saved_;
};

StepCheck read_step_check(Section& section) {
  StepCheck check;
  section.require("name");
  section.read("name", check.name);
  check_name(section, "name", check.name);
  section.read("every", check.every);
  section.read("timeout", check.timeout);
  section.read("credential", check.credential);
  section.require("steps");
  StepReader reader(check);
  section.each_item("steps", [&](Section& step) { reader.read_step(step); });
  if (section.given("steps") && (check.steps.empty() || check.steps.size() > limits::check_steps))
    section.reject("steps", fmt::format("a check has from 1 to {} steps", limits::check_steps));
  return check;
}

}  // namespace

void read_step_checks(Section& section, TargetSettings& target) {
  std::vector<StepCheck> checks;
  if (!section.is_off("checks")) {
    section.each_item("checks", [&](Section& item) {
      StepCheck check = read_step_check(item);
      if (!check.name.empty() && std::ranges::count(checks, check.name, &StepCheck::name) > 0)
        item.reject("name", fmt::format("duplicate name: another check is called '{}'", printable(check.name)));
      checks.push_back(std::move(check));
    });
  }
  if (!section.given("checks")) return;
  if (checks.size() > limits::checks)
    section.reject("checks", fmt::format("a target takes at most {} checks", limits::checks));
  target.checks.assign(checks.begin(), checks.end());
  target.step_checks.clear();
  for (StepCheck& check : checks) target.step_checks.push_back(std::make_shared<StepCheck>(std::move(check)));
}

}  // namespace mcpcanary
