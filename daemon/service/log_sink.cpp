#include "daemon/service/log_sink.hpp"

#include <poll.h>
#include <unistd.h>

#include <condition_variable>
#include <thread>

#include "base/limits.hpp"
#include "base/time.hpp"

namespace mcpcanary {
namespace {

using RealClock = std::chrono::steady_clock;

/// A reader that is only slow gets more room than one that has taken nothing for a while.
constexpr std::size_t most_log_bytes = 4 * limits::mebibyte;
constexpr std::size_t most_log_bytes_when_stuck = 64 * limits::kibibyte;
constexpr Duration stuck_after = 1s;

}  // namespace

struct StderrSink::Queue {
  std::mutex mutex;
  std::condition_variable changed;
  std::string text;
  /// While a write is under way.
  std::optional<RealClock::time_point> writing_since;
  std::uint64_t dropped = 0;
  std::uint64_t reported = 0;

  [[noreturn]] void write_for_ever() {
    for (std::unique_lock lock(mutex);;) {
      changed.wait(lock, [this] { return !text.empty(); });
      const std::string taken = std::exchange(text, std::string());
      for (std::string_view rest = taken; !rest.empty();) {
        writing_since = RealClock::now();
        lock.unlock();
        rest.remove_prefix(write_some(rest));
        lock.lock();
      }
      writing_since.reset();
      changed.notify_all();
    }
  }

  /// Gives how much is done with, which after an error is all.
  static std::size_t write_some(std::string_view bytes) {
    const ssize_t written = write(STDERR_FILENO, bytes.data(), std::min(bytes.size(), 16 * limits::kibibyte));
    if (written >= 0) return static_cast<std::size_t>(written);
    if (errno != EAGAIN && errno != EINTR) return bytes.size();
    pollfd writable{STDERR_FILENO, POLLOUT, 0};
    poll(&writable, 1, -1);
    return 0;
  }
};

StderrSink::StderrSink() : queue_(std::make_shared<Queue>()) {
  std::thread([queue = queue_] { queue->write_for_ever(); }).detach();
}

std::uint64_t StderrSink::dropped() const {
  const std::lock_guard lock(queue_->mutex);
  return queue_->dropped;
}

std::string StderrSink::line_of(const spdlog::details::log_msg& entry) {
  spdlog::memory_buf_t line;
  formatter_->format(entry, line);
  return {line.data(), line.size()};
}

void StderrSink::sink_it_(const spdlog::details::log_msg& entry) {
  const std::string line = line_of(entry);
  const std::lock_guard lock(queue_->mutex);
  const bool stuck = queue_->writing_since && RealClock::now() - *queue_->writing_since > stuck_after;
  if (queue_->text.size() + line.size() > (stuck ? most_log_bytes_when_stuck : most_log_bytes)) {
    ++queue_->dropped;
    return;
  }
  if (const std::uint64_t lost = queue_->dropped - std::exchange(queue_->reported, queue_->dropped); lost > 0) {
    const std::string notice =
        fmt::format("{} log lines were dropped, because standard error was not being read", lost);
    queue_->text += line_of({entry.logger_name, spdlog::level::warn, notice});
  }
  queue_->text += line;
  queue_->changed.notify_all();
}

void StderrSink::flush_() {
  std::unique_lock lock(queue_->mutex);
  queue_->changed.wait_for(lock, stuck_after, [this] { return queue_->text.empty() && !queue_->writing_since; });
}

}  // namespace mcpcanary
