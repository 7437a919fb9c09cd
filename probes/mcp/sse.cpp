#include "probes/mcp/sse.hpp"

#include <utility>

#include "base/text.hpp"

namespace mcpcanary::mcp {

std::vector<SseEvent> SseParser::feed(std::string_view bytes) {
  std::vector<SseEvent> events;
  for (const char byte : bytes) {
    const bool second_half_of_crlf = after_carriage_return_ && byte == '\n';
    after_carriage_return_ = byte == '\r';
    if (byte != '\r' && byte != '\n') {
      line_ += byte;
    } else if (!second_half_of_crlf) {
      end_line(events);
      line_.clear();
    }
  }
  return events;
}

void SseParser::restart() {
  SseParser fresh;
  fresh.last_id_ = fresh.pending_id_ = last_id_;
  fresh.retry_ = retry_;
  *this = std::move(fresh);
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
  if (field == "data") pending_.data.append(value).push_back('\n');
  if (field == "event") pending_.type = value;
  if (field == "id" && !has_control_characters(value)) pending_id_ = value;
  if (const auto delay = field == "retry" ? parse_integer(value) : std::nullopt; delay >= 0) {
    retry_ = std::min(Duration(*delay), one_day);
  }
}

}  // namespace mcpcanary::mcp
