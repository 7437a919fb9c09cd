#pragma once

#include "daemon/watch/clock_watch.hpp"
#include "daemon/watch/observer.hpp"
#include "diagnosis/keys/key_history.hpp"
#include "probes/oauth/issuer_client.hpp"

namespace mcpcanary {

/// Identifies a JWKS in the database, without revealing a query that may be a secret.
std::string jwks_address_of(const Url& url);

/// Reads one JWKS, for the schedule or for an experiment, and reports what it found. A reload replaces it.
class JwksReader {
 public:
  struct Binding {
    std::string issuer;
    std::shared_ptr<oauth::IssuerClient> client;
    /// Whether the client finds the JWKS through the issuer's metadata.
    bool discovers = false;
    Duration interval{};
  };

  JwksReader(Loop& loop, Observer& observer, const ClockWatch& clock, const KeyHistories& keys, Binding binding)
      : observer_(observer), clock_(clock), keys_(keys), binding_(std::move(binding)), polling_(loop, 1) {}

  Task<> poll_on_schedule();
  /// Returns once a poll that began after `since` has ended. Concurrent callers share it.
  Task<> refresh_since(Instant since);
  /// Reports nothing more.
  void retire() { retired_ = true; }

  Duration interval() const { return binding_.interval; }
  bool busy() const { return polling_.taken() > 0; }

 private:
  Task<> poll(bool scheduled);
  Task<oauth::Outcome<std::vector<KeyList>>> fetch_until_sure(bool conditional);

  Observer& observer_;
  const ClockWatch& clock_;
  const KeyHistories& keys_;
  const Binding binding_;
  Semaphore polling_;
  Instant last_began_;
  Instant next_unscheduled_;
  /// While it is, only the schedule polls.
  bool last_gave_no_keys_ = false;
  bool retired_ = false;
};

}  // namespace mcpcanary
