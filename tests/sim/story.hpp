#pragma once

#include "tests/sim/operator.hpp"
#include "tests/sim/world.hpp"

namespace mcpcanary::sim {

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
  /// Checks what the issuers have counted, and what the monitor has stored.
  void finish(storage::Database& database);

 private:
  void look_for_secrets(std::string_view text, const std::string& place, std::string_view jwt_start = "eyJhbGci");
  void add_to_trace(const std::string& event) {
    record_.trace = scramble(record_.trace, std::hash<std::string>()(event));
  }

  Record& record_;
  const Peers& peers_;
  const Operator& operator_;
  const Path& folder_;
};

}  // namespace mcpcanary::sim
