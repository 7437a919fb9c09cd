#include "tests/sim/models/receiver.hpp"

#include "base/json.hpp"

namespace mcpcanary::sim {

void Receiver::set(Options& options) {
  Host::set(options);
  options("status", status_);
}

http::Response Receiver::answer(const http::Request& request, Connection& /*connection*/) {
  const Json body = Json::parse(request.body);
  if (status_ != 200 || !seen_.insert(text_at(body, "id")).second) return reply(status_);
  const Json& incident = body.at("incident");
  const auto event = body.at("event").get<Event>();
  alerts_.push_back({wall_now(), incident.at("id").get<std::int64_t>(), event, incident.at("cause").get<Cause>(),
                     incident.at("severity").get<Severity>(),
                     text_at(incident, event == Event::resolved ? "resolution" : "summary"),
                     text_at(incident, "remedy"), texts_at(incident, "also_possible"),
                     !member(incident, "merged_into").is_null(), texts_at(incident, "targets")});
  on_alert_(alerts_.back());
  return reply(200);
}

}  // namespace mcpcanary::sim
