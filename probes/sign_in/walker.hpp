#pragma once

#include "probes/sign_in/issuer_steps.hpp"

namespace mcpcanary::sign_in {

/// Walks what a new user's client does. Targets that name one issuer share its steps.
class Walker {
 public:
  /// Walks have places of their own, so that a slow login page delays no probe. One that waits for another's takes
  /// none.
  Walker(http::Client& http, std::size_t places)
      : http_(http), at_servers_(http.loop(), places), at_issuers_(http.loop(), places) {}

  /// Registered clients are kept beside the database.
  void keep_clients_beside(Path database) { database_ = std::move(database); }
  /// `anonymous` is of a probe without a token. The issuer's steps may be those of another walk, up to `most_age` old.
  Task<SignInWalk> walk(std::shared_ptr<const TargetSettings> target, const mcp::Report& anonymous, Duration most_age);

 private:
  struct Shared {
    explicit Shared(Loop& loop) : walking(loop, 1) {}

    Semaphore walking;
    std::optional<ClientWitness> witness;
    /// The issuer is asked with one target's resource and scope, for as long as that target goes on walking.
    std::string asked_for;
    Request request;
    Instant asked_for_until;
    IssuerSteps steps;
    std::optional<Instant> walked_at;
  };

  Task<IssuerSteps> issuer_steps(const Visitor& visitor, Request request, Duration most_age);

  http::Client& http_;
  Semaphore at_servers_;
  Semaphore at_issuers_;
  Path database_;
  std::map<std::string, std::shared_ptr<Shared>> issuers_;
};

}  // namespace mcpcanary::sign_in
