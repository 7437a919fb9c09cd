#include "daemon/service/service.hpp"

#include <spdlog/spdlog.h>
#include <systemd/sd-daemon.h>

#include <boost/asio/signal_set.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <csignal>
#include <thread>

#include "base/text.hpp"
#include "base/version.hpp"
#include "daemon/engine/engine.hpp"
#include "daemon/public/publisher.hpp"
#include "daemon/service/heartbeat.hpp"
#include "daemon/service/logging.hpp"
#include "daemon/service/objective_watch.hpp"
#include "daemon/service/reload_socket.hpp"
#include "daemon/web/site.hpp"
#include "probes/http/curl_client.hpp"

namespace mcpcanary {
namespace {

/// Links are resolved, so that two names for one database share a lock.
Path lock_file_of(const Path& database) {
  std::error_code unresolved;
  const Path real = std::filesystem::weakly_canonical(database, unresolved);
  return (unresolved ? database : real).string() + ".lock";
}

void mask_sighup(int how) {
  sigset_t hangup;
  sigemptyset(&hangup);
  sigaddset(&hangup, SIGHUP);
  pthread_sigmask(how, &hangup, nullptr);
}

/// The engine, with its listener, signals and reports to systemd.
class Service {
 public:
  Service(Loop& loop, const LoadedConfig& config, StoredState stored)
      : loop_(loop),
        http_(loop),
        engine_(http_, std::move(stored), config.settings),
        site_(loop, engine_, std::bind_front(&Service::snapshot, this)),
        heartbeat_(http_, [this] { return engine_.probes_completed(); }),
        config_(loop, engine_.worker(), config, std::bind_front(&Service::reconfigure, this)),
        objectives_(loop),
        publisher_(loop, [this] { return engine_.snapshot(); }),
        watchdog_(loop) {
    configure_own_parts();
  }
  Service(const Service&) = delete;
  Service& operator=(const Service&) = delete;
  ~Service() {
    site_.finish();
    objectives_.finish();
    publisher_.finish();
    engine_.halt();
  }

  Result<void> start() {
    const auto url = web::serve(loop_, engine_.settings().listen, std::bind_front(&web::Site::answer, &site_));
    if (!url) return fail("{}", url.error());
    engine_.set_port(static_cast<std::uint16_t>(parse_integer(url->substr(url->rfind(':') + 1)).value_or(0)));
    if (const auto served = serve_reloads(loop_, std::bind_front(&Service::reload, this)); !served)
      spdlog::warn("`mcpcanary reload` cannot reach this daemon, though SIGHUP can: {}", served.error());
    if (auto served = publisher_.configure(engine_.settings()); !served) return served;
    const Shard shard = engine_.settings().shard;
    spdlog::info("mcpcanary {} watches {}{} and listens on {}", version,
                 count_of(engine_.settings().targets.size(), "target"),
                 shard.count > 1 ? fmt::format(" as shard {} of {}", shard.index, shard.count) : "", *url);
    // Sent from the loop, so that a stuck loop is restarted.
    if (std::uint64_t microseconds = 0; sd_watchdog_enabled(0, &microseconds) > 0) {
      watchdog_.repeat(std::max(Duration(microseconds / 3000), 1ms), [] { sd_notify(0, "WATCHDOG=1"); });
    }
    announce_readiness();
    return {};
  }

  void reload_on_change() { config_.follow_file(); }

  Task<> run(asio::signal_set& signals) {
    for (;;) {
      const int signal = co_await signals.async_wait(asio::use_awaitable);
      if (signal != SIGHUP) break;
      loop_.spawn(reload_on_signal());
    }
    sd_notify(0, "STOPPING=1");
    config_.stop();
    co_await engine_.stop();
  }

 private:
  Task<> reload_on_signal() {
    sd_notify(0, "RELOADING=1");
    co_await reload();
  }

  Task<Result<std::string>> reload() {
    const Problems problems = co_await config_.reload();
    announce_readiness();
    std::string why = "the reload failed, and the earlier settings stay in force";
    for (const Problem& problem : problems) why += "\n" + problem.text();
    if (!problems.empty()) co_return fail("{}", why);
    std::string skipped;
    for (const Problem& problem : engine_.settings().skipped) skipped += "\n" + problem.text();
    co_return skipped;
  }

  void announce_readiness() {
    const Problems& problems = config_.problems();
    const std::string failure =
        config_.current() || problems.empty() ? "" : "; the last reload failed: " + printable(problems.front().text());
    sd_notifyf(0, "READY=1\nSTATUS=Watching %s%s", count_of(engine_.settings().targets.size(), "target").c_str(),
               failure.c_str());
  }

  void reconfigure(std::shared_ptr<const Settings> settings) {
    ReloadPlan plan = engine_.plan_for(*settings);
    try {
      engine_.configure(std::move(settings), std::move(plan));
      configure_own_parts();
      if (const auto served = publisher_.configure(engine_.settings()); !served) spdlog::error("{}", served.error());
    } catch (const std::exception& error) {
      // Neither configuration is in force now, and some targets may be unwatched. A restart mends that.
      spdlog::error("the reload failed halfway, so the daemon exits: {}", error.what());
      flush_log();
      std::_Exit(EXIT_FAILURE);
    }
  }

  void configure_own_parts() {
    const Settings& settings = engine_.settings();
    configure_logging(settings.log_format, settings.log_level);
    heartbeat_.configure(settings);
    objectives_.configure(engine_.shared_settings());
  }

  Snapshot snapshot(bool with_key_histories) {
    Snapshot snapshot = engine_.snapshot(with_key_histories);
    snapshot.log_lines_dropped = log_lines_dropped();
    snapshot.main_file_current = config_.current();
    snapshot.config_current = config_.current() && snapshot.settings->broken_files.empty();
    snapshot.attainments = objectives_.latest();
    snapshot.config_loaded_at = config_.loaded_at();
    return snapshot;
  }

  Loop& loop_;
  http::CurlClient http_;
  Engine engine_;
  web::Site site_;
  Heartbeat heartbeat_;
  ConfigWatch config_;
  ObjectiveWatch objectives_;
  customers::Publisher publisher_;
  Timer watchdog_;
};

}  // namespace

Result<FileDescriptor> lock_database(const Path& database) {
  // A command that asks whether a daemon runs holds the lock for an instant.
  for (int tries_left = 10; tries_left > 0; --tries_left) {
    auto lock = try_lock_file(lock_file_of(database));
    if (!lock) return fail("cannot use the database {}: {}", database.string(), lock.error());
    if (*lock) return std::move(**lock);
    std::this_thread::sleep_for(20ms);
  }
  return fail("the database {} is locked: another mcpcanary is already running on it", database.string());
}

void defer_reloads() { mask_sighup(SIG_BLOCK); }

Result<void> run_service(LoadedConfig config, bool reload_on_change) {
  const Path database = config.settings->database;
  configure_logging(config.settings->log_format, config.settings->log_level);
  Loop loop;
  asio::signal_set signals(loop, SIGTERM, SIGINT, SIGHUP);
  mask_sighup(SIG_UNBLOCK);
  auto lock = lock_database(database);
  if (!lock) return fail("{}", lock.error());
  auto stored = StoredState::open(database, *config.settings);
  if (!stored) return fail("{}", stored.error());
  // Whoever deletes the database often deletes the lock too, and commands would then take the daemon for stopped.
  Timer relocking(loop);
  relocking.repeat(1s, [&, file = lock_file_of(database), stamp = file_stamp(lock_file_of(database))]() mutable {
    auto again = file_stamp(file) == stamp ? std::nullopt : try_lock_file(file).value_or(std::nullopt);
    if (!again) return;
    *lock = std::move(*again);
    stamp = file_stamp(file);
  });

  Service service(loop, std::exchange(config, {}), std::move(*stored));
  if (reload_on_change) service.reload_on_change();
  return service.start().map([&] { loop.run_until_done(service.run(signals)); });
}

bool daemon_is_running(const Path& database) {
  const auto lock = try_lock_file(lock_file_of(database));
  return lock && !*lock;
}

}  // namespace mcpcanary
