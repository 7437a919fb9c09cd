#include "daemon/service/config_watch.hpp"

#include <spdlog/spdlog.h>

#include "base/text.hpp"
#include "config/last_good.hpp"

namespace mcpcanary {
namespace {

using Loaded = Result<LoadedConfig, Problems>;

std::map<Path, std::string> stamps_of_followed_files(const Settings& settings) {
  std::map<Path, std::string> stamps;
  for (const auto* patterns : {&settings.include_patterns, &settings.target_file_patterns}) {
    for (const Path& file : matching_files(*patterns, settings.file)) stamps[file] = file_stamp(file);
  }
  for (const Path& file : settings.contract_files) stamps[file] = file_stamp(file);
  return stamps;
}

Loaded parse(const Path& file, const std::string& text, const Settings* running) {
  return parse_settings(text, file, {.skips_broken_files = true, .running = running}).map([&](Settings&& settings) {
    return LoadedConfig{file, text, std::make_shared<Settings>(std::move(settings))};
  });
}

/// An exception is a failed reload like any other.
Loaded catching_errors(const Path& file, const std::function<Loaded()>& step) {
  const auto failed = [&](const std::string& why) { return tl::unexpected(Problems{{file.string(), 0, why}}); };
  try {
    return step();
  } catch (const std::bad_alloc&) {
    return failed("the daemon ran out of memory while it loaded this");
  } catch (const std::exception& error) {
    return failed(fmt::format("the daemon failed while it loaded this: {}", error.what()));
  }
}

/// The port, the database and the limit on probes are set up once, at the start.
void keep_fixed_settings(const Settings& running, Settings& next) {
  const auto keep = [&](const char* name, auto member) {
    if (std::exchange(next.*member, running.*member) == running.*member) return;
    spdlog::warn("the change of {} takes effect at the next restart", name);
  };
  // The new file may drop the token because it moves to loopback, which has not happened yet.
  if (next.listen != running.listen && !next.api_token.is_set()) next.api_token = running.api_token;
  keep("listen", &Settings::listen);
  keep("database", &Settings::database);
  keep("max_concurrent_probes", &Settings::max_concurrent_probes);
}

}  // namespace

Loaded LoadedConfig::load(const Path& file, const Settings* running) {
  const std::string stamp = file_stamp(file);
  auto loaded = catching_errors(file, [&] {
    return read_config_file(file).and_then([&](const std::string& text) { return parse(file, text, running); });
  });
  if (loaded) loaded->stamp = stamp;
  return loaded;
}

ConfigWatch::ConfigWatch(Loop& loop, Worker& worker, LoadedConfig config,
                         std::function<void(std::shared_ptr<const Settings>)> apply)
    : worker_(worker), config_(std::move(config)), apply_(std::move(apply)), turn_(loop, 1), looking_(loop) {
  followed_stamps_ = config_.settings->file_stamps;
  read_stamp_ = config_.stamp;
  note_followed_files({});
  looking_.repeat(1s, [this, &loop] {
    const Settings& settings = *config_.settings;
    const bool follows_any = follows_file_ || !settings.include_patterns.empty() ||
                             !settings.target_file_patterns.empty() || !settings.contract_files.empty();
    if (turn_.taken() == 0 && follows_any) loop.spawn(look());
  });
}

void ConfigWatch::stop() {
  stopped_ = true;
  looking_.cancel();
}

Task<Problems> ConfigWatch::reload() {
  const auto turn = co_await turn_.acquire();
  const auto loaded = std::make_shared<Loaded>();
  std::function<void()> load = [this, loaded] {
    read_stamp_ = file_stamp(config_.file);
    *loaded = LoadedConfig::load(config_.file, config_.settings.get());
  };
  co_await worker_.run(std::move(load));
  file_good_ = adopt(std::move(*loaded));
  followed_good_ |= file_good_;
  co_return file_good_ ? Problems() : problems_;
}

Task<> ConfigWatch::look() {
  const auto turn = co_await turn_.acquire();
  if (follows_file_) co_await look_at_file();
  co_await look_at_followed_files();
}

Task<> ConfigWatch::look_at_file() {
  const auto loaded = std::make_shared<std::optional<Loaded>>();
  // A file may name a secret that is mounted a moment later, so a bad one is tried again.
  const bool retry = !file_good_ && steady_now() >= retry_at_;
  std::function<void()> load = [this, loaded, retry] {
    // The stamp follows links, so it sees Kubernetes swap a ConfigMap's folder. One that still moves is being written.
    const std::string stamp = file_stamp(config_.file);
    if (std::exchange(seen_stamp_, stamp) != stamp) return;
    if (std::exchange(read_stamp_, stamp) != stamp || retry)
      *loaded = LoadedConfig::load(config_.file, config_.settings.get());
  };
  co_await worker_.run(std::move(load));
  if (!*loaded) co_return;
  retry_at_ = steady_now() + 10s;
  if (!file_good_ && !**loaded && (*loaded)->error() == problems_) co_return;
  file_good_ = adopt(std::move(**loaded));
  followed_good_ |= file_good_;
}

Task<> ConfigWatch::look_at_followed_files() {
  const auto loaded = std::make_shared<std::optional<Loaded>>();
  const auto lacks_file = [](const Problem& problem) { return !problem.lacks.empty(); };
  const bool retry = std::ranges::any_of(config_.settings->skipped, lacks_file) && steady_now() >= retry_followed_at_;
  // The main file is not read again: unless it is followed, edits to it wait for the operator's SIGHUP.
  std::function<void()> load = [this, loaded, retry, second_look = held_back_] {
    const auto stamps = stamps_of_followed_files(*config_.settings);
    const Settings& running = *config_.settings;
    const bool changed = std::exchange(followed_stamps_, stamps) != stamps || std::exchange(held_back_, false);
    if (!changed && !retry) return;
    *loaded = catching_errors(config_.file, [&] { return parse(config_.file, config_.text, &running); });
    const bool same_problems = !**loaded || (**loaded)->settings->skipped == running.skipped;
    if (same_problems && !changed) loaded->reset();
    // A file that has just broken may be half written, so it gets one more look before anybody is alerted.
    held_back_ = !same_problems && !(**loaded)->settings->skipped.empty() && !second_look;
    if (held_back_) loaded->reset();
  };
  co_await worker_.run(std::move(load));
  if (retry) retry_followed_at_ = steady_now() + 10s;
  if (*loaded) followed_good_ = adopt(std::move(**loaded));
}

void ConfigWatch::note_followed_files(const Settings& earlier) {
  const Settings& settings = *config_.settings;
  if (settings.skipped != earlier.skipped) {
    for (const Problem& problem : settings.skipped) spdlog::error("{}", problem.text());
  }
  worker_.post([settings = config_.settings, saved = earlier.good_files] {
    if (const auto written = save_last_good(*settings, saved); !written)
      spdlog::warn("a restart would lose the targets of a file that is broken by then: {}", written.error());
  });
}

bool ConfigWatch::adopt(Loaded loaded) {
  if (stopped_) {
    problems_ = {{config_.file.string(), 0, "the daemon is stopping"}};
    return false;
  }
  if (loaded) {
    loaded = catching_errors(config_.file, [&] {
      keep_fixed_settings(*config_.settings, *loaded->settings);
      apply_(loaded->settings);
      return std::move(loaded);
    });
  }
  if (!loaded) {
    problems_ = loaded.error();
    for (const Problem& problem : problems_) spdlog::error("{}", problem.text());
    spdlog::error("the reload failed, and the earlier settings stay in force");
    return false;
  }
  note_followed_files(*std::exchange(config_, std::move(*loaded)).settings);
  followed_stamps_ = config_.settings->file_stamps;
  loaded_at_ = wall_now();
  spdlog::info("reloaded, with {}", count_of(config_.settings->targets.size(), "target"));
  return true;
}

}  // namespace mcpcanary
