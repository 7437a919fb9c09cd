#pragma once

#include "base/json.hpp"
#include "diagnosis/incident.hpp"
#include "tests/sim/models/host.hpp"

namespace mcpcanary::sim {

struct Alert {
  Time received_at;
  std::int64_t incident = 0;
  Event event = Event::opened;
  Cause cause = Cause::auth_rejected;
  Severity severity = Severity::info;
  /// The summary, or for an end the resolution.
  std::string words;
  std::string remedy;
  std::vector<std::string> also_possible;
  std::vector<std::string> targets;
  std::string scope;
  std::string issuer;
};

/// A webhook. It drops a repeated message by its id, as the documentation tells receivers to.
class Receiver : public Host {
 public:
  Receiver(std::string name, std::function<void(const Alert&)> on_alert)
      : Host(std::move(name)), on_alert_(std::move(on_alert)) {}

  http::Response answer(const http::Request& request, Connection& connection) override {
    if (const auto failure = meet(connection)) return reply(*failure);
    const Json body = Json::parse(request.body);
    if (!seen_.insert(text_at(body, "id")).second) return reply(200);
    const Json& incident = body.at("incident");
    const auto event = body.at("event").get<Event>();
    alerts_.push_back({true_now(), incident.at("id").get<std::int64_t>(), event, incident.at("cause").get<Cause>(),
                       incident.at("severity").get<Severity>(),
                       text_at(incident, event == Event::resolved ? "resolution" : "summary"),
                       text_at(incident, "remedy"), texts_at(incident, "also_possible"), texts_at(incident, "targets"),
                       text_at(incident, "scope"), text_at(incident, "issuer")});
    on_alert_(alerts_.back());
    return reply(200);
  }

  const std::vector<Alert>& alerts() const { return alerts_; }

 private:
  std::function<void(const Alert&)> on_alert_;
  std::set<std::string> seen_;
  std::vector<Alert> alerts_;
};

}  // namespace mcpcanary::sim
