#pragma once

#include "tests/sim/operator.hpp"
#include "tests/sim/record.hpp"

namespace mcpcanary::sim {

inline constexpr Time story_start = std::chrono::sys_days(std::chrono::year(2026) / 1 / 1);

/// Sends the monitor's log to the story that each thread is keeping.
void capture_log();

/// Writes down what happens in one world, and notices secrets that go astray.
class Story {
 public:
  /// All four must outlive it. `folder` is left out of the story, since it differs from run to run.
  Story(Record& record, const Peers& peers, const Operator& configured, const Path& folder);
  Story(const Story&) = delete;
  Story& operator=(const Story&) = delete;

  void tell(const std::string& event);
  void violate(std::string check, std::string detail);

  void see_request(const Host& host, const http::Request& request);
  void see_reply(const http::Request& request, const http::Response& response);
  void see_log_line(std::string_view line);
  void see_harm(const Harm& harm);
  /// Adds what the issuers have counted.
  void finish();

 private:
  void add_to_trace(const std::string& event);

  Record& record_;
  const Peers& peers_;
  const Operator& operator_;
  const Path& folder_;
  std::map<std::string, Time> last_harm_;
};

}  // namespace mcpcanary::sim
