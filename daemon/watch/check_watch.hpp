#pragma once

#include "daemon/watch/clock_watch.hpp"
#include "daemon/watch/observer.hpp"
#include "daemon/watch/probe_binding.hpp"
#include "daemon/watch/probe_scheduler.hpp"

namespace mcpcanary {

/// Runs one target's checks of several steps, one at a time, and only while its probes get through. It stands apart
/// from the probes, so that no witness or experiment can repeat a step.
class CheckWatch : public std::enable_shared_from_this<CheckWatch> {
 public:
  /// All four must outlive it.
  CheckWatch(http::Client& http, ProbeScheduler& scheduler, const ClockWatch& clock, Observer& observer)
      : http_(http), scheduler_(scheduler), clock_(clock), observer_(observer), timer_(http.loop()) {}

  /// A check that is new or has been edited is due at once.
  void bind(std::shared_ptr<const ProbeBinding> binding, bool of_another_server);
  /// `answer` is what the latest probe got.
  void note_probe(const Answer& answer);
  void run_soon(const std::string& check, Instant due);
  /// Starts no more runs, and drops the result of one in flight.
  void stop();
  bool busy() const { return running_; }

 private:
  struct Entry {
    std::shared_ptr<const StepCheck> check;
    Instant due;
    /// It has been reported as not run since it last did.
    bool skipped = false;
  };

  void start_next();
  Task<> run(std::shared_ptr<const ProbeBinding> binding, std::shared_ptr<const StepCheck> check, TokenSource tokens);
  Task<CheckRun> take_steps(const ProbeBinding& binding, std::shared_ptr<const StepCheck> check, TokenSource tokens,
                            oauth::TokenPointer token);
  Task<> tend_token(TokenSource tokens, oauth::TokenPointer token, bool refused);
  /// Why a failed request says nothing about its step, or nothing. An ordinary probe serves as the control.
  Task<std::string> reason_to_doubt(const ProbeBinding& binding, Answer answer, bool has_probes_token);
  bool is_current(const std::shared_ptr<const StepCheck>& check) const;

  http::Client& http_;
  ProbeScheduler& scheduler_;
  const ClockWatch& clock_;
  Observer& observer_;
  std::shared_ptr<const ProbeBinding> binding_;
  /// In the order of the binding's checks.
  std::vector<Entry> entries_;
  /// By credential: the id of the last token that got no 401.
  std::map<std::string, std::string> accepted_tokens_;
  /// Empty before the first probe of this server.
  std::optional<bool> serves_;
  bool running_ = false;
  Timer timer_;
};

}  // namespace mcpcanary
