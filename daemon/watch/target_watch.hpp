#pragma once

#include "daemon/watch/check_watch.hpp"
#include "probes/sign_in/walker.hpp"

namespace mcpcanary {

/// Probes one target on its schedule, never twice at once, and reports what it saw.
class TargetWatch : public std::enable_shared_from_this<TargetWatch> {
 public:
  struct Ports {
    http::Client& http;
    ProbeScheduler& scheduler;
    const ClockWatch& clock;
    ProbeObserver& observer;
    /// For the public key that one forgery needs.
    const KeyHistories& keys;
    sign_in::Walker& walker;
  };

  TargetWatch(const Ports& ports, ProbeBinding binding);

  /// The next probe uses the new binding. If that is `of_another_server`, the result of one in flight is dropped.
  void rebind(ProbeBinding binding, bool of_another_server);
  /// Probes it once more, outside the schedule.
  void probe_soon();
  /// Probes it once more at `due`, unless another probe comes first or that could do harm.
  void follow_up(Instant due, bool risks_refusal);
  void run_check_soon(const std::string& check, Instant due);
  /// Starts no more probes, and drops the result of one in flight.
  void stop();

  /// Whether a probe or a check is under way, or has been triggered.
  bool busy() const {
    return probing_ || walking_ || trying_era_ || (checks_ && checks_->busy()) ||
           (triggered_.is_set() && !following_up_);
  }
  const ProbeBinding& binding() const { return *binding_; }

 private:
  enum class Kind { scheduled, triggered, follow_up };

  void bind_checks(bool of_another_server);
  void schedule(Instant after);
  void start(Instant due, Kind kind);
  Task<> run_probe(Instant due, Kind kind, Semaphore::Permit extra);
  Task<> probe(std::shared_ptr<const ProbeBinding> binding, Semaphore::Permit& place, Instant due, Kind kind);
  Task<> check_enforcement(const ProbeBinding& binding, oauth::TokenPointer good);
  Task<> keep_long_session(const ProbeBinding& binding, oauth::TokenPointer good);
  Task<> walk_sign_in(const ProbeBinding& binding, const mcp::Report& anonymous, Duration most_age);
  /// These two run beside the probes, which a slow answer must not hold up.
  Task<> try_other_era(std::shared_ptr<const ProbeBinding> bound, oauth::TokenPointer good, bool modern);
  Task<> challenge_and_walk(std::shared_ptr<const ProbeBinding> binding, ChecksDue checks, bool just_challenged);

  const Ports& ports_;
  std::shared_ptr<const ProbeBinding> binding_;
  /// Changes when whatever is in flight is no longer of this target.
  std::uint64_t generation_ = 0;
  std::size_t position_;
  /// For the walk of a sign-in: the last refusal of a probe without a token.
  std::unique_ptr<mcp::Report> challenge_;
  /// Null until it has had checks of several steps.
  std::shared_ptr<CheckWatch> checks_;
  std::optional<Instant> last_audit_;
  bool probing_ = false;
  bool walking_ = false;
  bool trying_era_ = false;
  /// A probe was triggered while another was in flight.
  bool triggered_meanwhile_ = false;
  /// Whether `triggered_` is set for a follow-up.
  bool following_up_ = false;
  bool stopped_ = false;
  Timer scheduled_;
  Timer triggered_;
};

}  // namespace mcpcanary
