// Plays seeded worlds, or scenario files, against the production engine. docs/simulator.md explains the output.

#include <fmt/format.h>

#include <atomic>
#include <numeric>
#include <thread>

#include "base/files.hpp"
#include "base/text.hpp"
#include "tests/sim/judge.hpp"
#include "tests/sim/story.hpp"
#include "tests/sim/world.hpp"
#include "tests/sim/worlds/generator.hpp"

namespace mcpcanary::sim {
namespace {

constexpr const char* usage = "Usage: simulate [COUNT | --seed N | FILE...]";
/// Every so many seeds are played once more, to see that the trace is the same.
constexpr std::uint64_t replay_every = 10;

struct Run {
  std::string title;
  std::string text;
  std::uint64_t seed = 0;
  bool overlapping = false;
  Record record = {};
  /// Real time, for one play.
  double seconds = 0;
  Judgement judgement = {};
};

Run run_of_seed(std::uint64_t seed) {
  const Generated generated = generate(seed);
  return {fmt::format("seed {} ({})", seed, generated.kind), generated.text, seed, generated.overlapping};
}

void perform(Run& run) try {
  const auto scenario = parse_scenario(run.text);
  if (!scenario) throw BadLine(scenario.error());
  const Instant began = steady_now();
  run.record = play(*scenario, run.seed, false);
  run.seconds = in_seconds(steady_now() - began);
  run.judgement = judge(run.record, run.overlapping);
  for (Violation& violation : compare_with_reloaded(run.record, play(*scenario, run.seed, true))) {
    run.judgement.violations.push_back(std::move(violation));
  }
  if (run.seed % replay_every == 0 && play(*scenario, run.seed, false).trace != run.record.trace) {
    run.judgement.violations.push_back({"determinism", "a second run gave another trace"});
  }
} catch (const std::exception& error) {
  run.judgement.violations.push_back({"scenario", error.what()});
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

void print_gate_delays(const std::vector<Run>& runs) {
  std::map<std::string, std::vector<Duration>> by_gate;
  for (const Run& run : runs) {
    for (const auto& [gate, delay] : run.record.gate_delays) by_gate[gate].push_back(delay);
  }
  for (auto& [gate, delays] : by_gate) {
    std::sort(delays.begin(), delays.end());
    fmt::print(
        "{} --wait said yes {} after the safe moment at the median of {}, {} at the 90th percentile and {} at most\n",
        gate, in_words(delays[delays.size() / 2]), delays.size(), in_words(delays[delays.size() * 9 / 10]),
        in_words(delays.back()));
  }
}

/// True if enough of the faults gave one incident with their cause.
bool print_totals(const std::vector<Run>& runs) {
  constexpr double least_share = 0.98;
  const auto sum = [&](auto count) {
    return std::accumulate(runs.begin(), runs.end(), std::size_t{0},
                           [&](std::size_t total, const Run& run) { return total + count(run); });
  };
  const auto faults = sum([](const Run& run) { return run.judgement.faults; });
  const auto right = faults - sum([](const Run& run) { return run.judgement.faults_missed; });
  const double share = faults == 0 ? 1 : static_cast<double>(right) / static_cast<double>(faults);
  std::set<std::string> causes;
  for (const Run& run : runs) {
    for (const Incident& incident : run.record.stored_incidents) causes.insert(name_of(incident.finding.cause));
  }
  fmt::print("{} of {} passed, with {} of two faults, {} and {} of the {} causes\n",
             sum([](const Run& run) { return run.judgement.violations.empty(); }), count_of(runs.size(), "world"),
             sum([](const Run& run) { return run.overlapping; }),
             count_of(sum([](const Run& run) { return run.record.downtimes.size(); }), "restart"), causes.size(),
             names_of<Cause>().size());
  fmt::print("{} of {} ({:.2f}%) gave one incident with the true cause\n", right, count_of(faults, "fault"),
             100 * share);
  fmt::print("The gates gave {}, {} of them yes. Exempt as unknowable: {} yes, {} fault\n",
             count_of(sum([](const Run& run) { return run.record.gate_answers; }), "answer"),
             sum([](const Run& run) { return run.record.gate_yeses; }),
             sum([](const Run& run) { return run.record.unknowable_yeses; }),
             sum([](const Run& run) { return run.judgement.unknowable_faults; }));
  print_gate_delays(runs);
  // A share says nothing about a handful of worlds.
  return faults < 200 || share >= least_share;
}

/// True if all passed.
bool print_results(const std::vector<Run>& runs) {
  bool passed = true;
  for (const Run& run : runs) {
    const auto& violations = run.judgement.violations;
    if (runs.size() == 1 || (passed && !violations.empty())) print_story(run);
    passed &= violations.empty();
    for (const auto& [check, detail] : violations) fmt::print("FAILED {}: {}: {}\n", run.title, check, detail);
    for (const auto& [check, detail] : run.judgement.misses)
      fmt::print("missed {}: {}: {}\n", run.title, check, detail);
  }
  return print_totals(runs) && passed;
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
