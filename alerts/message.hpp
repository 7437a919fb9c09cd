#pragma once

#include <span>

#include "alerts/links.hpp"
#include "base/encoding.hpp"
#include "storage/incidents.hpp"

namespace mcpcanary {

/// What a person reads in chat, as plain text. Each receiver escapes and lays it out in its own way.
struct Message {
  std::string title;
  std::string body;
  Fields facts;
  /// The first few lines.
  std::string evidence;
  std::string remedy;
  /// Empty without external_url.
  std::string link;
  std::string runbook;
  std::string footer;
  Severity severity = Severity::info;
  bool good_news = false;

  /// For a receiver's simplest form.
  std::string plain_text() const { return title + "\n" + body + (remedy.empty() ? "" : " " + remedy); }
  /// The facts and the evidence, for a receiver that has no fields for them.
  std::string details() const;
};

/// One notification gives the whole story, and several give a digest.
Message compose(std::span<const Notification> batch, const Links& links);
bool is_digest(std::span<const Notification> batch);
std::string main_evidence(const Finding& finding);
/// Those of its first few targets.
std::string target_urls(const Incident& incident);
/// Names an incident for good, among those of every daemon and of every database that one has had.
std::string incident_key(const Incident& incident);

/// Puts a backslash before whatever Markdown would act on.
std::string escape_markdown(std::string_view text);
/// At most `most` bytes of `escape(text)`, never cut inside an escape.
std::string escaped_within(std::string_view text, std::size_t most, std::string (*escape)(std::string_view));

}  // namespace mcpcanary
