#pragma once

#include <spdlog/sinks/base_sink.h>

#include <mutex>

namespace mcpcanary {

/// Writes to standard error from a thread of its own, and drops lines rather than wait for a reader that has stopped.
/// spdlog's own queue would not do, since it waits for that reader when the process ends.
class StderrSink final : public spdlog::sinks::base_sink<std::mutex> {
 public:
  StderrSink();
  std::uint64_t dropped() const;

 private:
  struct Queue;

  void sink_it_(const spdlog::details::log_msg& entry) override;
  /// Waits at most a second.
  void flush_() override;
  std::string line_of(const spdlog::details::log_msg& entry);

  /// Shared with the thread, which may be stuck in a write for ever.
  std::shared_ptr<Queue> queue_;
};

}  // namespace mcpcanary
