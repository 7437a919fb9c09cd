#include <boost/property_tree/xml_parser.hpp>
#include <sstream>

#include "contract/words.hpp"
#include "daemon/commands/check_outcome.hpp"

namespace mcpcanary::commands {
namespace {

using Tree = boost::property_tree::ptree;

struct TestCase {
  std::string name;
  double seconds = 0;
  /// "failure", "error" or "skipped". Empty for a pass.
  std::string verdict = {};
  std::optional<Cause> cause = {};
  std::string message = {};
  std::vector<std::string> lines = {};
};

TestCase probe_case(const Outcome& outcome) {
  TestCase test{"probe", outcome.status->seconds};
  if (!outcome.probe_ok()) test = {test.name, test.seconds, "failure", outcome.cause(), outcome.probe_summary()};
  if (const auto& failure = outcome.probe_failure) {
    test.lines = failure->evidence;
    test.lines.push_back("Remedy: " + failure->remedy);
  }
  for (const Finding& warning : outcome.warnings)
    test.lines.push_back(fmt::format("Warning {}: {}", name_of(warning.cause), warning.summary));
  return test;
}

/// What could not be tested is an error, unless the failed probe already says why.
std::string untested_verdict(const Outcome& outcome) { return outcome.probe_ok() ? "error" : "skipped"; }

TestCase contract_case(const Outcome& outcome) {
  const ContractDiff diff = outcome.status->contract_diff();
  TestCase test{.name = "contract", .lines = diff.in_words()};
  if (diff.holds()) return test;
  test.verdict = diff.breaks() ? "failure" : untested_verdict(outcome);
  test.message = outcome.unmet();
  if (diff.breaks()) test.cause = Cause::contract_broken;
  return test;
}

TestCase check_case(const Outcome& outcome, const CheckRun& run) {
  TestCase test{"check: " + run.check, run.seconds};
  for (const StepResult& step : run.steps) test.lines.push_back(name_of(step.outcome) + ": " + run.step_in_words(step));
  if (run.outcome() == StepOutcome::passed) return test;
  test.verdict = run.doubt.empty() ? "failure" : untested_verdict(outcome);
  test.message = run.summary(outcome.status->settings->name);
  if (run.doubt.empty()) test.cause = run.cause;
  return test;
}

/// XML cannot hold some of the characters that do not show, even escaped.
void set_attribute(Tree& element, const std::string& name, std::string_view value) {
  element.put("<xmlattr>." + name, contract::visible(value));
}

void add_case(Tree& suite, const std::string& target, const TestCase& test) {
  Tree& element = suite.add_child("testcase", Tree());
  set_attribute(element, "classname", target);
  set_attribute(element, "name", test.name);
  set_attribute(element, "time", fmt::format("{:.3f}", test.seconds));
  // GitLab shows only the text of a failure, and not its message.
  std::string text = test.message.empty() ? "" : contract::visible(test.message) + "\n";
  for (const std::string& line : test.lines) text += contract::visible(line) + "\n";
  if (text.empty()) return;
  Tree& result = element.add(test.verdict.empty() ? "system-out" : test.verdict, text);
  if (!test.verdict.empty()) set_attribute(result, "message", test.message);
  if (test.cause) set_attribute(result, "type", name_of(*test.cause));
}

void set_totals(Tree& element, const std::string& name, std::span<const TestCase> tests) {
  double seconds = 0;
  for (const TestCase& test : tests) seconds += test.seconds;
  set_attribute(element, "name", name);
  set_attribute(element, "tests", std::to_string(tests.size()));
  for (const auto& [total, verdict] : {std::pair("failures", "failure"), {"errors", "error"}, {"skipped", "skipped"}})
    set_attribute(element, total, std::to_string(std::ranges::count(tests, verdict, &TestCase::verdict)));
  set_attribute(element, "time", fmt::format("{:.3f}", seconds));
}

}  // namespace

std::string junit_report(const std::vector<Outcome>& outcomes) {
  Tree document;
  Tree& suites = document.add_child("testsuites", Tree());
  std::vector<TestCase> all;
  for (const Outcome& outcome : outcomes) {
    const TargetStatus& status = *outcome.status;
    const std::size_t first = all.size();
    all.push_back(probe_case(outcome));
    if (status.settings->contract) all.push_back(contract_case(outcome));
    for (std::size_t nth = 0; nth < status.checks.size(); ++nth)
      all.push_back(check_case(outcome, status.last_run_of(nth)));
    Tree& suite = suites.add_child("testsuite", Tree());
    const auto tests = std::span(all).subspan(first);
    set_totals(suite, status.settings->name, tests);
    for (const TestCase& test : tests) add_case(suite, status.settings->name, test);
  }
  set_totals(suites, "mcpcanary", all);
  std::ostringstream text;
  boost::property_tree::write_xml(text, document, boost::property_tree::xml_writer_make_settings<std::string>(' ', 2));
  return text.str();
}

}  // namespace mcpcanary::commands
