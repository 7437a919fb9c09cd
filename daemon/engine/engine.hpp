#pragma once

#include "alerts/notifier.hpp"
#include "daemon/engine/recorder.hpp"
#include "daemon/engine/stored_state.hpp"
#include "daemon/engine/watches.hpp"

namespace mcpcanary {

/// Wires the watches to the correlator, and the correlator to the stores and the notifier. The daemon adds a listener
/// and signals, `check` runs it for one round, and the simulator runs it on a VirtualClock.
class Engine final : private ProbeObserver {
 public:
  /// `http` must outlive it.
  Engine(http::Client& http, StoredState stored, std::shared_ptr<const Settings> settings);
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine() { halt(); }

  /// Changes nothing, so that it may fail. Carry the plan out before the loop runs again.
  ReloadPlan plan_for(const Settings& settings) const { return plan_reload(layout_, settings, correlator_.keys()); }
  void configure(std::shared_ptr<const Settings> settings, ReloadPlan plan);
  void configure(const std::shared_ptr<const Settings>& settings) { configure(settings, plan_for(*settings)); }
  /// Lets probes close their sessions and alerts go out, for a bounded time, and saves what is held.
  Task<> stop();
  /// Ends the threads and destroys every task on the loop. An owner whose own tasks are among them calls it first.
  void halt();
  /// Reconciles the incidents, and hands them to the notifier. That also happens by itself, within half a second.
  void publish_incidents();

  /// Ends once what others have just written to the database is in force.
  Task<> read_controls() {
    return writer_.write_and_wait([](storage::Database& /*unchanged*/) {});
  }
  void set_port(std::uint16_t port) { notifier_.set_port(port); }

  RecentHistory recent_history(const std::string& target) const { return board_.recent_history(target); }
  Snapshot snapshot(bool with_key_histories = false) const;
  const Settings& settings() const { return *settings_; }
  std::shared_ptr<const Settings> shared_settings() const { return settings_; }
  const Layout& layout() const { return layout_; }
  /// Whether every target has been probed, and nothing is in flight.
  bool round_done() const;
  /// Probes every target once more, outside the schedule.
  void probe_all();
  std::uint64_t probes_completed() const { return board_.probes_completed(); }
  Worker& worker() { return worker_; }

 private:
  void observe(Observation observation) override;
  void complete(Evidence& evidence) const override { correlator_.complete(evidence); }
  void probe_finished(ProbeFinished probe, mcp::Report report) override;

  void carry_out(const Changes& changes);
  void carry_out(const RegroupIssuers& request);
  void carry_out(const SaveTools& request);
  void carry_out(const ShowSignIn& request);
  void carry_out(const ShowCheckRun& request);
  void carry_out(const ShowTraffic& request);
  void carry_out(const ShowHealth& request);
  static void carry_out(const LogKeyEvent& request);
  void follow(ReloadPlan plan);
  /// For a database that may have lost what it held.
  void store_all();
  void apply(Controls controls);
  void shift_clock(Duration step);
  void tick();

  Loop& loop_;
  std::shared_ptr<const Settings> settings_;
  Layout layout_;
  Worker worker_;
  storage::Writer writer_;
  mcp::ReplyReader reader_;
  Notifier notifier_;
  Correlator correlator_;
  TokenStore tokens_;
  StatusBoard board_;
  Recorder recorder_;
  ClockWatch clock_;
  Watches watches_;
  Controls controls_;
  /// Requests of the `keys` commands up to these times have been served, or are from before the start.
  Time started_at_ = wall_now();
  std::map<std::pair<ControlRequest, std::string>, Time> served_;
  bool stopping_ = false;
  Timer publishing_;
  Timer regrouping_;
  Timer ticker_;
};

}  // namespace mcpcanary
