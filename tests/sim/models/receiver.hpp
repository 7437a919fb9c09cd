#pragma once

#include "diagnosis/incident.hpp"
#include "tests/sim/models/network.hpp"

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
  /// For an end: another incident goes on in its place.
  bool merged = false;
  std::vector<std::string> targets;
};

/// A webhook. It drops a repeated message by its id, as the documentation tells receivers to.
class Receiver : public Host {
 public:
  Receiver(std::string name, std::function<void(const Alert&)> on_alert)
      : Host(std::move(name)), on_alert_(std::move(on_alert)) {}

  http::Response answer(const http::Request& request, Connection& connection) override;
  void set(Options& options) override;
  bool is_receiver() const override { return true; }

  const std::vector<Alert>& alerts() const { return alerts_; }

 private:
  std::function<void(const Alert&)> on_alert_;
  int status_ = 200;
  std::set<std::string> seen_;
  std::vector<Alert> alerts_;
};

}  // namespace mcpcanary::sim
