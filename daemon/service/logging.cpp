#include "daemon/service/logging.hpp"

#include <spdlog/spdlog.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>

#include "base/json.hpp"
#include "base/text.hpp"
#include "config/load.hpp"
#include "daemon/service/log_sink.hpp"

namespace mcpcanary {
namespace {

bool stderr_is_journal() {
  struct stat stream {};
  return fstat(STDERR_FILENO, &stream) == 0 &&
         process_environment("JOURNAL_STREAM") == fmt::format("{}:{}", stream.st_dev, stream.st_ino);
}

class LineFormatter : public spdlog::formatter {
 public:
  explicit LineFormatter(LogFormat format) : format_(format) {}

  void format(const spdlog::details::log_msg& entry, spdlog::memory_buf_t& out) override {
    constexpr std::array<int, spdlog::level::n_levels> syslog_priority = {7, 7, 6, 4, 3, 2, 7};
    const std::string message = printable({entry.payload.data(), entry.payload.size()}, 4 * limits::kibibyte);
    const std::string time = rfc3339(std::chrono::floor<Duration>(entry.time));
    const std::string level = spdlog::level::to_string_view(entry.level).data();
    std::string line = journal_ ? fmt::format("<{}>", syslog_priority.at(entry.level)) : "";
    if (format_ == LogFormat::json) {
      line += dump({{"time", time}, {"level", level}, {"message", message}});
    } else {
      line += journal_ ? message : fmt::format("{} {}: {}", time, level, message);
    }
    out.append(line + "\n");
  }

  std::unique_ptr<formatter> clone() const override { return std::make_unique<LineFormatter>(format_); }

 private:
  LogFormat format_;
  bool journal_ = stderr_is_journal();
};

const std::shared_ptr<StderrSink>& stderr_sink() {
  static const auto sink = std::make_shared<StderrSink>();
  return sink;
}

}  // namespace

std::uint64_t log_lines_dropped() { return stderr_sink()->dropped(); }

void flush_log() { stderr_sink()->flush(); }

void configure_logging(LogFormat format, LogLevel level) {
  // Other threads log too, so the logger is made once and only adjusted later.
  if (!spdlog::get("mcpcanary"))
    spdlog::set_default_logger(std::make_shared<spdlog::logger>("mcpcanary", stderr_sink()));
  spdlog::set_formatter(std::make_unique<LineFormatter>(format));
  spdlog::set_level(spdlog::level::from_str(name_of(level)));
}

}  // namespace mcpcanary
