#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/time.hpp"

namespace mcpcanary::mcp {

struct SseEvent {
  std::string type;
  std::string data;
  bool operator==(const SseEvent&) const = default;
};

/// Reads a text/event-stream in pieces cut anywhere. Events without data, such as priming events, are not returned.
class SseParser {
 public:
  std::vector<SseEvent> feed(std::string_view bytes);
  /// Drops what is unfinished, for a stream that resumes this one.
  void restart();
  /// The id of the last complete event, from which a stream can be resumed.
  const std::string& last_id() const { return last_id_; }
  std::optional<Duration> retry() const { return retry_; }

 private:
  void end_line(std::vector<SseEvent>& events);

  std::string line_;
  SseEvent pending_;
  std::string pending_id_;
  std::string last_id_;
  std::optional<Duration> retry_;
  bool after_carriage_return_ = false;
  bool first_line_ = true;
};

}  // namespace mcpcanary::mcp
