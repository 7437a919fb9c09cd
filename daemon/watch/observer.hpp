#pragma once

#include "diagnosis/observation.hpp"
#include "probes/mcp/report.hpp"

namespace mcpcanary {

/// Where a watch sends what it has seen. This is its only way to affect an incident.
class Observer {
 public:
  virtual void observe(Observation observation) = 0;

 protected:
  ~Observer() = default;
};

class ProbeObserver : public Observer {
 public:
  /// Adds what is known of the target and its tokens' keys, which an experiment needs to choose its next step.
  virtual void complete(Evidence& evidence) const = 0;
  /// `report` is of the latest whole probe with the leading token, and has its tools and timings.
  virtual void probe_finished(ProbeFinished probe, mcp::Report report) = 0;

 protected:
  ~ProbeObserver() = default;
};

}  // namespace mcpcanary
