// Plays seeded worlds, or scenario files, against the production engine. docs/simulator.md explains the output.

#include <fmt/format.h>

#include <atomic>
#include <thread>

#include "base/files.hpp"
#include "base/text.hpp"
#include "tests/sim/generator.hpp"
#include "tests/sim/judge.hpp"
#include "tests/sim/story.hpp"
#include "tests/sim/world.hpp"

namespace mcpcanary::sim {
namespace {

constexpr const char* usage = "Usage: simulate [COUNT | --seed N | FILE...]";
/// Every so many seeds are played once more, to see that the trace is the same.
constexpr std::uint64_t replay_every = 10;

struct Run {
  std::string title;
  std::string text;
  std::uint64_t seed = 0;
  Record record = {};
  /// Real time, for one play.
  double seconds = 0;
  std::vector<Violation> violations = {};
};

Run run_of_seed(std::uint64_t seed) {
  const Generated generated = generate(seed);
  return {fmt::format("seed {} ({})", seed, generated.kind), generated.text, seed};
}

void perform(Run& run) try {
  const auto scenario = parse_scenario(run.text);
  if (!scenario) throw BadLine(scenario.error());
  const Instant began = steady_now();
  run.record = play(*scenario, run.seed, false);
  run.seconds = in_seconds(steady_now() - began);
  run.violations = judge(run.record);
  for (Violation& violation : compare_with_reloaded(run.record, play(*scenario, run.seed, true))) {
    run.violations.push_back(std::move(violation));
  }
  if (run.seed % replay_every == 0 && play(*scenario, run.seed, false).trace != run.record.trace) {
    run.violations.push_back({"determinism", "a second run gave another trace"});
  }
} catch (const std::exception& error) {
  run.violations.push_back({"scenario", error.what()});
}

void perform_all(std::vector<Run>& runs) {
  std::atomic<std::size_t> next = 0;
  std::vector<std::jthread> threads(
      std::min<std::size_t>(std::max(std::thread::hardware_concurrency(), 1U), runs.size()));
  for (std::jthread& thread : threads) {
    thread = std::jthread([&] {
      for (std::size_t index = next++; index < runs.size(); index = next++) perform(runs[index]);
    });
  }
}

void print_story(const Run& run) {
  fmt::print("==== {}\n{}\n{}\ntrace {:016x}\n", run.title, run.text, join(run.record.story, "\n"), run.record.trace);
}

/// True if all passed.
bool print_results(const std::vector<Run>& runs) {
  std::size_t failed = 0;
  std::size_t incidents = 0;
  std::size_t restarts = 0;
  std::set<std::string> causes;
  for (const Run& run : runs) {
    incidents += run.record.stored_incidents.size();
    restarts += run.record.downtimes.size();
    for (const Incident& incident : run.record.stored_incidents) causes.insert(name_of(incident.finding.cause));
    if (runs.size() == 1 || (failed == 0 && !run.violations.empty())) print_story(run);
    if (run.violations.empty()) continue;
    ++failed;
    for (const auto& [check, detail] : run.violations) fmt::print("FAILED {}: {}: {}\n", run.title, check, detail);
  }
  fmt::print("{} of {} passed, with {}, {} and {} of the {} causes\n", runs.size() - failed,
             count_of(runs.size(), "world"), count_of(restarts, "restart"), count_of(incidents, "incident"),
             causes.size(), names_of<Cause>().size());
  return failed == 0;
}

Result<std::vector<Run>> runs_for(const std::vector<std::string>& arguments) {
  std::vector<Run> runs;
  if (arguments.size() == 2 && arguments[0] == "--seed" && parse_integer(arguments[1]) >= 0) {
    return std::vector{run_of_seed(*parse_integer(arguments[1]))};
  }
  const auto count = arguments.empty() ? 500 : parse_integer(arguments[0]);
  if (count) {
    if (arguments.size() > 1 || *count < 1 || *count > 1'000'000)
      return fail("COUNT must be from 1 to 1000000, and alone");
    for (std::int64_t seed = 0; seed < *count; ++seed) runs.push_back(run_of_seed(seed));
    return runs;
  }
  for (const std::string& file : arguments) {
    const auto text = read_file(file, scenario_bytes);
    if (!text) return fail("{}", text.error());
    runs.push_back({file, *text});
  }
  return runs;
}

}  // namespace
}  // namespace mcpcanary::sim

int main(int count, char** arguments) {
  using namespace mcpcanary::sim;
  auto runs = runs_for({arguments + 1, arguments + count});
  if (!runs) {
    fmt::print(stderr, "{}\n{}\n", runs.error(), usage);
    return 2;
  }
  capture_log();
  perform_all(*runs);
  if (runs->size() == 1) fmt::print(stderr, "One play took {:.2f} s.\n", runs->front().seconds);
  return print_results(*runs) ? 0 : 1;
}
