#include "daemon/watch/engine.hpp"

#include <spdlog/spdlog.h>
#include <sys/resource.h>
#include <boost/asio/post.hpp>

namespace mcpcanary {
namespace {

constexpr Duration shutdown_patience = 2500ms;

/// Raises the limit on descriptors as far as allowed, and gives the number of probes that fit within it.
std::size_t affordable_probes(const Settings& settings) {
  constexpr rlim_t reserved = 128;
  // A lookup holds a pair of sockets and one of its own; then come up to two connections.
  constexpr rlim_t each = 3;
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max = std::min<rlim_t>(files.rlim_max, 1U << 20U);
  setrlimit(RLIMIT_NOFILE, &files);
  const rlim_t kept = std::count_if(settings.targets.begin(), settings.targets.end(),
                                    [](const auto& target) { return target->keep_alive; });
  const rlim_t spare = files.rlim_cur - std::min(files.rlim_cur, std::min(reserved, files.rlim_cur / 2) + kept);
  return std::clamp<std::size_t>(spare / each, 1, settings.max_concurrent_probes);
}

oauth::SavedTokens load_tokens(const Path& file) {
  if (file_stamp(file).empty()) return {};
  const auto tokens = read_file(file, 1024 * limits::mebibyte).and_then([&](const std::string& text) {
    return oauth::parse_tokens(text).map_error([&](const std::string& error) { return file.string() + " " + error; });
  });
  if (!tokens) spdlog::warn("starting without held tokens: {}", tokens.error());
  return tokens.value_or(oauth::SavedTokens());
}

}  // namespace

Result<Storage> Storage::open(const Path& database, const Settings& settings) {
  auto opened = storage::open_database(database, storage::Access::daemon);
  if (!opened) return fail("{}", opened.error());
  try {
    storage::Database& stored = **opened;
    return Storage{
        std::move(*opened),
        {storage::load_issuers(stored), storage::load_mints(stored), storage::load_tools(stored),
         settings.token_store == TokenStore::file ? load_tokens(token_file_of(settings)) : oauth::SavedTokens()},
        storage::list_incidents(stored, {.open = true, .limit = -1}),
        storage::last_incident_id(stored),
        storage::load_outbox(stored),
        storage::load_controls(stored, wall_now())};
  } catch (const std::exception& error) {
    return fail("cannot use the database {}: it is corrupt ({}); restore it, or move it away to start afresh",
                database.string(), error.what());
  }
}

Engine::Engine(Loop& loop, Storage storage, std::shared_ptr<const Settings> settings)
    : loop_(loop),
      http_(loop),
      writer_(std::move(storage.database)),
      desk_(http_, writer_, IncidentBook(std::move(storage.open_incidents), storage.last_incident_id),
            [this](const Subject& subject) { return fleet_.audience_of(subject); }),
      connectivity_(desk_),
      clock_(loop, [this](Duration step) { fleet_.shift_clock(step); }),
      fleet_({loop, http_, writer_, desk_, connectivity_, clock_}, std::move(storage.inheritance),
             affordable_probes(*settings), [this] { save_tokens_soon(); }),
      token_saving_(loop),
      history_saving_(loop),
      pruning_(loop) {
  configure(std::move(settings));
  apply(storage.controls);
  desk_.resume(std::move(storage.outbox));
  writer_.watch([this](storage::Database& database) {
    asio::post(loop_, [this, controls = storage::load_controls(database, wall_now())] { apply(controls); });
  });
  prune();
}

void Engine::halt() {
  worker_.join();
  writer_.stop();
  loop_.abandon_tasks();
}

void Engine::configure(std::shared_ptr<const Settings> settings) {
  settings_ = std::move(settings);
  desk_.configure(settings_);
  fleet_.configure(*settings_);
  history_saving_.repeat(fleet_.size() <= 100 ? 5s : 60s, [this] { save_history(); });
  pruning_.repeat(std::min<Duration>(settings_->retention, 1h), [this] { prune(); });
}

void Engine::apply(const Controls& controls) {
  desk_.apply(controls);
  fleet_.apply(controls);
}

void Engine::save_tokens_soon() {
  if (settings_->token_store == TokenStore::none || token_saving_.is_set()) return;
  // The whole file is rewritten, so the larger it is, the more changes share a write.
  token_saving_.set_in(Duration(fleet_.token_slots() / 2), [this] { loop_.spawn(save_tokens()); });
}

Task<> Engine::save_tokens() {
  const auto written = std::make_shared<Result<void>>();
  std::function<void()> write = [written, file = token_file_of(*settings_), tokens = fleet_.held_tokens()] {
    if (!tokens.empty() || !file_stamp(file).empty())
      *written = write_private_file(file, oauth::serialize_tokens(tokens));
  };
  co_await worker_.run(std::move(write));
  if (std::exchange(token_store_healthy_, written->has_value()) && !*written) {
    spdlog::error("held tokens are in memory only: {}", written->error());
  }
  if (!*written) token_saving_.set_in(10s, [this] { loop_.spawn(save_tokens()); });
}

void Engine::save_history() {
  // While the database is down they go on adding up in memory, which takes no more room.
  if (!writer_.healthy()) return;
  auto rollups = fleet_.take_rollups();
  if (rollups.empty()) return;
  writer_.write(
      [rollups = std::move(rollups)](storage::Database& database) { storage::add_rollups(database, rollups); });
}

void Engine::prune() {
  save_history();
  writer_.write([retention = settings_->retention](storage::Database& database) {
    storage::prune(database, wall_now(), retention);
  });
}

Task<> Engine::stop() {
  fleet_.stop();
  desk_.flush();
  for (const Instant deadline = steady_now() + shutdown_patience;
       (fleet_.busy() || desk_.delivering()) && steady_now() < deadline;) {
    co_await sleep_for(10ms);
  }
  save_history();
  if (settings_->token_store == TokenStore::file) co_await save_tokens();
}

Snapshot Engine::snapshot() {
  Snapshot snapshot{.now = wall_now(),
                    .open_incidents = desk_.open_incidents(),
                    .receivers = desk_.receivers(),
                    .database_healthy = writer_.healthy(),
                    .database_backlog = writer_.backlog(),
                    .token_store_healthy = token_store_healthy_};
  fleet_.add_status(snapshot);
  return snapshot;
}

}  // namespace mcpcanary
