#pragma once

#include <span>

#include "base/encoding.hpp"
#include "storage/incidents.hpp"

namespace mcpcanary {

/// What a person reads in chat, as plain text. Each receiver escapes and lays it out in its own way.
struct Message {
  std::string title;
  std::string body;
  Fields facts;
  std::string remedy;
  /// Empty without external_url.
  std::string link;
  std::string footer;
  Severity severity = Severity::info;
  bool good_news = false;

  /// For a receiver's simplest form.
  std::string plain_text() const { return title + "\n" + body + (remedy.empty() ? "" : " " + remedy); }
};

/// One notification gives the whole story, and several give a digest.
Message compose(std::span<const Notification> batch, const std::string& external_url);
std::string incident_link(const Incident& incident, const std::string& external_url);

/// `mcpcanary test-alert` sends an incident that is in no database.
inline bool is_test(const Incident& incident) { return incident.id == 0; }

/// Puts a backslash before whatever Markdown would act on.
std::string escape_markdown(std::string_view text);
/// At most `most` bytes of `escape(text)`, never cut inside an escape.
std::string escaped_within(std::string_view text, std::size_t most, std::string (*escape)(std::string_view));

}  // namespace mcpcanary
