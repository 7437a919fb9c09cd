#pragma once

#include "diagnosis/incident.hpp"
#include "storage/record.hpp"

// How a finding is stored, in an incident or in a fault.

namespace mcpcanary {

// The stored topic is "availability", or "key/" and the key's id, or empty for a target's health.
inline void to_json(Json& object, const Subject& subject) {
  const std::string topic = subject.topic == Topic::health ? "" : name_of(subject.topic);
  object = {{"scope", subject.scope},
            {"owner", subject.owner},
            {"topic", subject.key.empty() ? topic : topic + "/" + subject.key}};
}

inline void from_json(const Json& object, Subject& subject) {
  const std::string topic = text_at(object, "topic");
  const std::size_t slash = topic.find('/');
  subject = {object.at("scope").get<Scope>(), text_at(object, "owner"),
             topic.empty() ? Topic::health : from_name<Topic>(topic.substr(0, slash)).value(),
             slash == std::string::npos ? "" : topic.substr(slash + 1)};
}

void stored_fields(RecordOf<Finding> auto& finding, auto field) {
  field("subject", finding.subject);
  field("cause", finding.cause);
  field("severity", finding.severity);
  field("also_possible", finding.also_possible);
  field("summary", finding.summary);
  field("evidence", finding.evidence);
  field("remedy", finding.remedy);
  field("issuer", finding.issuer);
  field("kid", finding.kid);
  field("labels", finding.labels);
  field("deadline", finding.deadline);
  field("gist", finding.wording_key);
  field("pace", finding.check_interval);
  field.unless_empty("caused_by_mints", finding.caused_by_mints);
  field.unless_empty("only_new_tokens", finding.only_new_tokens);
  field.unless_empty("from_traffic", finding.from_traffic);
  field.unless_empty("issuers_doing", finding.issuers_doing);
}

}  // namespace mcpcanary
