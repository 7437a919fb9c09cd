#include "daemon/service/objective_watch.hpp"

#include <spdlog/spdlog.h>

#include "daemon/control/call.hpp"
#include "daemon/control/history.hpp"

namespace mcpcanary {
namespace {

Attainments read_attainments(const Settings& settings, Time now) {
  const Time since = std::chrono::floor<std::chrono::days>(now) - (Attainment::days - 1) * one_day;
  control::Context context(settings, nullptr, [] { return true; });
  Attainments all;
  for (const auto& target : settings.targets) {
    if (!target->objective) continue;
    control::Tally tally;
    for (const Rollup& day : storage::load_rollups(context.database(), target->name, one_day, since))
      tally += control::Tally::of(day, target->cadence.interval, one_day);
    control::ErrorBudget budget;
    budget.add(tally.time, *target->objective);
    all[target->name] = {*target->objective, tally.availability_without_maintenance(), budget.share_left(),
                         tally.latency_p95()};
  }
  return all;
}

}  // namespace

void ObjectiveWatch::configure(std::shared_ptr<const Settings> settings) {
  settings_ = std::move(settings);
  if (std::ranges::none_of(settings_->targets, [](const auto& target) { return target->objective.has_value(); })) {
    latest_.reset();
    return timer_.cancel();
  }
  if (!worker_) worker_.emplace();
  timer_.repeat(1s, [this] {
    if (steady_now() >= due_at_ && !std::exchange(busy_, true)) loop_.spawn(refresh());
  });
}

Task<> ObjectiveWatch::refresh() {
  const ClearOnExit done(busy_);
  const Instant began = steady_now();
  const auto found = std::make_shared<std::shared_ptr<const Attainments>>();
  std::function<void()> read = [found, settings = settings_, now = wall_now()] {
    try {
      *found = std::make_shared<Attainments>(read_attainments(*settings, now));
    } catch (const std::exception& error) {
      // The figures are then absent, and the database's trouble is reported where it is written.
      spdlog::debug("objectives: {}", error.what());
    }
  };
  co_await worker_->run(std::move(read));
  latest_ = *found;
  // However large the fleet is, this takes at most a hundredth of one core.
  due_at_ = steady_now() + std::max<Instant::duration>(100 * (steady_now() - began), 3s);
}

}  // namespace mcpcanary
