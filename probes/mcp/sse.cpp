#include "probes/mcp/sse.hpp"

#include <utility>

#include "base/text.hpp"

namespace mcpcanary::mcp {

std::vector<SseEvent> SseParser::feed(std::string_view bytes) {
  std::vector<SseEvent> events;
  // Each search resumes where it left off, so that one kind of line end does not make the other's quadratic.
  std::size_t carriage_return = bytes.find('\r');
  std::size_t line_feed = bytes.find('\n');
  for (std::size_t at = 0; at < bytes.size();) {
    if (carriage_return < at) carriage_return = bytes.find('\r', at);
    if (line_feed < at) line_feed = bytes.find('\n', at);
    const std::size_t end = std::min({carriage_return, line_feed, bytes.size()});
    const bool second_half_of_crlf = after_carriage_return_ && line_feed == at;
    after_carriage_return_ = end == carriage_return;
    line_.append(bytes.substr(at, end - at));
    if (end < bytes.size() && !second_half_of_crlf) {
      end_line(events);
      line_.clear();
    }
    at = end + 1;
  }
  return events;
}

void SseParser::restart() {
  // Clearing would keep their memory.
  std::string().swap(line_);
  std::string().swap(pending_.data);
  pending_.type.clear();
  pending_id_ = last_id_;
  after_carriage_return_ = false;
  first_line_ = true;
}

void SseParser::end_line(std::vector<SseEvent>& events) {
  std::string_view line = line_;
  if (std::exchange(first_line_, false) && line.starts_with("\xEF\xBB\xBF")) line.remove_prefix(3);
  if (line.empty()) {
    last_id_ = pending_id_;
    SseEvent event = std::exchange(pending_, {});
    if (trim(event.data).empty()) return;
    event.data.pop_back();
    if (event.type.empty()) event.type = "message";
    return events.push_back(std::move(event));
  }
  const std::string_view field = line.substr(0, line.find(':'));
  std::string_view value = line.substr(std::min(field.size() + 1, line.size()));
  if (value.starts_with(' ')) value.remove_prefix(1);
  if (field == "data" && pending_.data.empty()) {
    // The usual event is one long line, which is worth moving.
    line_.erase(0, line_.size() - value.size()).push_back('\n');
    return pending_.data.swap(line_);
  }
  if (field == "data") pending_.data.append(value).push_back('\n');
  if (field == "event") pending_.type = value;
  if (field == "id" && !has_control_characters(value)) pending_id_ = value;
  if (const auto delay = field == "retry" ? parse_integer(value) : std::nullopt; delay >= 0) {
    retry_ = std::min(Duration(*delay), one_day);
  }
}

}  // namespace mcpcanary::mcp
