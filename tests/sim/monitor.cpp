#include "tests/sim/monitor.hpp"

#include <cstdlib>

#include "config/last_good.hpp"
#include "config/load.hpp"

namespace mcpcanary::sim {
namespace {

/// In memory where possible, since the monitor syncs each file that it writes.
Path new_folder() {
  for (const Path& parent : {Path("/dev/shm"), std::filesystem::temp_directory_path()}) {
    std::string pattern = parent / "mcpcanary-sim-XXXXXX";
    if (mkdtemp(pattern.data()) != nullptr) return pattern;
  }
  throw std::runtime_error("cannot make a temporary folder");
}

}  // namespace

Monitor::Monitor(Network& network) : network_(network), folder_(new_folder()), database_(connect()) {
  storage::migrate(*database_, storage::migrations());
}

Monitor::~Monitor() {
  crash();
  std::error_code ignored;
  std::filesystem::remove_all(folder_, ignored);
}

// Connections to one memdb name share a database, which lives for as long as any of them.
std::unique_ptr<storage::Database> Monitor::connect() const {
  return std::make_unique<storage::Database>(fmt::format("file:/{}?vfs=memdb", folder_.filename().string()),
                                             SQLite::OPEN_READWRITE | SQLite::OPEN_CREATE | SQLite::OPEN_URI);
}

Result<std::shared_ptr<const Settings>> Monitor::read_settings() const {
  auto settings =
      parse_settings(dump(config), folder_ / "mcpcanary.yaml",
                     {.skips_broken_files = true, .running = process_ ? &process_->engine.settings() : nullptr});
  if (!settings) return fail("the monitor's configuration is wrong: {}", settings.error().front().message);
  if (!settings->included_files.empty()) {
    if (const auto saved = save_last_good(*settings, {}); !saved) return fail("{}", saved.error());
  }
  return std::make_shared<const Settings>(std::move(*settings));
}

void Monitor::start() {
  if (process_) return;
  const auto settings = read_settings();
  if (!settings) throw BadLine(settings.error());
  process_ = std::make_unique<Process>(network_, StoredState::read(connect(), **settings), *settings);
}

void Monitor::stop() {
  if (process_) process_->loop.spawn(process_->stop());
}

Result<void> Monitor::reload() {
  if (!process_) return {};
  return read_settings().map([this](const auto& settings) { process_->engine.configure(settings); });
}

void Monitor::run_ready() {
  if (!process_) return;
  process_->loop.restart();
  process_->loop.poll();
  if (process_->stopped) process_.reset();
}

}  // namespace mcpcanary::sim
