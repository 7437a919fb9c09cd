#pragma once

#include "daemon/watch/status.hpp"
#include "daemon/watch/token_slot.hpp"
#include "probes/diagnosis/shared_rules.hpp"

namespace mcpcanary {

/// A credential, with the slots that its targets use.
struct CredentialInUse {
  std::shared_ptr<TokenSource> source;
  std::vector<std::shared_ptr<TokenSlot>> slots;
};

/// Watches over the credentials that share a JWKS: polls it, scouts for a new signing key, and reports their faults.
class IssuerWatch : public std::enable_shared_from_this<IssuerWatch> {
 public:
  struct Hooks {
    /// Probes every target of this issuer soon, and returns their names.
    std::function<std::set<std::string>()> probe_targets;
    std::function<void()> tokens_changed;
  };

  /// `name` is empty for a static token that names no issuer.
  IssuerWatch(Services services, std::string name, StoredIssuer stored);
  void configure(std::vector<CredentialInUse> credentials, const Cadence& defaults, Hooks hooks);
  void retire();

  /// Enters a target's failure under a shared fault. No `victim` means that it is known only from before a restart.
  void join(const Subject& subject, const std::string& target, std::optional<Victim> victim);
  /// With `successor`, an incident that only this target was keeping open goes on as the target's own.
  void leave(const Subject& subject, const std::string& target, const std::optional<Subject>& successor = {});
  void probe_finished(const std::string& target, Instant began);

  void apply(const Controls& controls);
  void poll_now();
  void shift_clock(Duration step);
  /// Reports what is wrong now, resolves what no longer is, and stores the ledger.
  void review();

  bool polling() const { return ticking_; }
  const std::string& name() const { return name_; }
  const std::shared_ptr<KeyWatch>& keys() const { return keys_; }
  Subject availability_subject() const { return {Scope::issuer, name_, "availability"}; }
  Streak token_endpoint() const;
  /// The key changes that led up to now, for the start of a timeline.
  Timeline background() const;
  void add_status(Snapshot& snapshot) const;

 private:
  Task<> tick();
  Task<> check_endpoints();
  void schedule_tick();
  void after_poll(bool changed);
  void after_new_token(TokenSlot& slot, const oauth::TokenPointer& previous);
  void await_probes();
  void scout(int round);
  void review_soon();
  void settle(Scope scope, const std::string& owner, Review review);
  Review review_of(const Subject& subject) const;
  IssuerEvidence gather_evidence(Time now) const;
  CredentialEvidence gather_evidence(const CredentialInUse& credential, Time now) const;
  IssuerStatus gather_status(Time now) const;
  template <class Visit>
  void for_each_slot(Visit visit) const {
    for (const CredentialInUse& credential : credentials_) {
      for (const auto& slot : credential.slots) visit(*slot);
    }
  }

  Services services_;
  std::string name_;
  std::shared_ptr<KeyWatch> keys_;
  std::vector<CredentialInUse> credentials_;
  Cadence cadence_;
  Hooks hooks_;
  VictimsBySubject victims_;

  std::set<std::string> awaited_;
  Instant awaited_since_;
  int unpublished_polls_ = 0;
  bool jwks_was_failing_ = false;
  /// Whether the token endpoints have been tried since the JWKS began to fail.
  bool endpoints_checked_ = false;
  bool new_signer_seen_ = false;
  Time refreshed_for_;
  Instant next_tick_;
  bool ticking_ = false;
  Alarm tick_;
  Alarm patience_;
  Alarm scouting_;
  Alarm next_review_;
};

}  // namespace mcpcanary
