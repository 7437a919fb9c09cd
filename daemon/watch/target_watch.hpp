#pragma once

#include "daemon/watch/experiment.hpp"
#include "daemon/watch/schedule.hpp"
#include "daemon/watch/target_reporter.hpp"

namespace mcpcanary {

/// What the probes of all targets share.
struct ProbeLane {
  Semaphore admission;
  BurstPacer pacer;
  Instant started = steady_now();
  std::size_t targets_started = 0;
  std::uint64_t completed = 0;
  /// Failed because of the monitor's own state, and so not held against their targets.
  std::uint64_t discarded = 0;
  /// The longest that a probe has started late, in this half minute and in the one before.
  std::array<double, 2> lag{};
};

/// Probes one target on its schedule, never twice at once.
class TargetWatch : public std::enable_shared_from_this<TargetWatch> {
 public:
  TargetWatch(Services services, ProbeLane& lane, KnownTools tools);
  void configure(std::shared_ptr<const TargetSettings> settings, std::shared_ptr<IssuerWatch> issuer,
                 std::shared_ptr<TokenSlot> slot);
  /// Probes it once more, outside the schedule.
  void probe_soon();
  /// Starts no more probes, and ignores the one in flight.
  void stop();

  const TargetSettings& settings() const { return *rig_.target; }
  const IssuerWatch* issuer() const { return rig_.issuer.get(); }
  const std::shared_ptr<const TargetStatus>& status() const { return status_; }
  TargetReporter& reporter() { return reporter_; }
  /// What has not been stored yet.
  Rollup take_rollup() { return std::exchange(rollup_, {}); }

 private:
  void schedule(Instant after);
  void start(Instant due, bool scheduled);
  Task<> probe(Instant due, bool scheduled);
  Task<> check_enforcement(const Evidence& evidence);
  void publish(const Verdict& verdict, const Evidence& evidence, const mcp::Report& report);

  Services services_;
  ProbeLane& lane_;
  ProbeRig rig_;
  TargetReporter reporter_;
  std::shared_ptr<const TargetStatus> status_;
  Rollup rollup_;
  std::size_t position_;
  Instant last_counted_;
  Instant next_audit_;
  bool audit_failed_ = false;
  bool probing_ = false;
  /// A probe was triggered, or a scheduled one fell due, while another was in flight.
  bool again_ = false;
  bool owed_count_ = false;
  bool stopped_ = false;
  Alarm scheduled_;
  Alarm triggered_;
};

}  // namespace mcpcanary
