#pragma once

#include "tests/sim/judge/outages.hpp"
#include "tests/sim/models/server.hpp"

namespace mcpcanary::sim {

/// The people who use one server, and an intruder. What happens to them is the truth that the monitor is judged by.
/// Each of sixty users calls once a minute.
class Users {
 public:
  /// `harms` must outlive them.
  Users(Server& server, std::uint64_t seed, std::vector<Harm>& harms) : server_(server), dice_(seed), harms_(harms) {
    // They signed in at different times before the story begins.
    Issuer& issuer = server_.issuer();
    for (int user = 0; user < 60; ++user) {
      Claims token = issuer.new_claims("user", server_.url());
      token.expires_at -= issuer.lifetime() * dice_.below(90) / 100;
      users_.push_back({token, user % 2 == 0, user % 3 == 0});
    }
  }

  /// One user calls, a newcomer signs in, and the intruder tries the door.
  void play_one_second() {
    const Server::Crowd& crowd = server_.crowd;
    const int people = crowd.requests_at(true_now());
    const int anonymous = people * crowd.anonymous / 100;
    server_.count(401, requests_in_a_second(anonymous + crowd.junk));
    const int like_it = requests_in_a_second(people - anonymous + crowd.batch);

    User& user = users_[turns_++ % users_.size()];
    const bool gave_up = user.refused_since && true_now() >= *user.refused_since + crowd.patience;
    // After five minutes a user removes the server and adds it again, which registers the client anew.
    if (user.refused_since && true_now() >= *user.refused_since + 5min)
      user.times_forgotten = server_.issuer().times_forgotten;
    const auto refusal = call(user, gave_up ? 0 : like_it);
    const bool refused = refusal && (refusal->status == 401 || refusal->status == 403);
    user.refused_since = refused ? user.refused_since.value_or(true_now()) : std::optional<Time>();

    suffer(Victim::signed_in, refusal);
    if (crowd.has_newcomers) suffer(Victim::signing_in, sign_up());
    suffer(Victim::owner, intrude());
  }

 private:
  struct User {
    Claims token;
    /// After a 401 the client gets a new token and repeats the call, as the official ones do. The others were handed
    /// a token, and replace it only if it has expired or has never worked.
    bool renews = false;
    bool has_older_client = false;
    bool token_has_worked = true;
    std::optional<Time> refused_since = {};
    /// The issuer's count, when the user's client last registered.
    int times_forgotten = 0;
  };

  /// `like_it` is how many requests of the server's real traffic fare as this one does.
  std::optional<Refusal> call(User& user, int like_it) {
    const Issuer& issuer = server_.issuer();
    auto refusal = attempt(user, issuer.is_due_for_renewal(user.token), like_it);
    if (!refusal || refusal->why == Cause::session_lost) return refusal ? attempt(user, false, like_it) : refusal;
    // The tokens of a stolen key are meant to stop working, and their holders have been told so.
    const bool stolen = user.token.signer && issuer.stolen.contains(user.token.signer->material);
    const bool renews = user.renews || refusal->calls_token_expired() || stolen || !user.token_has_worked;
    return refusal->status == 401 && renews ? attempt(user, true, like_it) : refusal;
  }

  std::optional<Refusal> attempt(User& user, bool renew, int like_it) {
    Issuer& issuer = server_.issuer();
    if (user.times_forgotten != issuer.times_forgotten)
      return Refusal{Cause::sign_in_broken, 401, "", {}, {issuer.name(), "clients"}};
    auto no_token = renew ? issuer.reach(connect(), {"token"}) : std::nullopt;
    if (no_token && true_now() >= user.token.expires_at) return no_token;
    if (renew && !no_token) {
      user.token = issuer.new_claims("user", server_.url());
      user.token_has_worked = false;
    }
    Connection connection = connect();
    auto refusal = server_.call(&user.token, connection, user.has_older_client);
    server_.count(refusal ? refusal->status : 200, like_it);
    user.token_has_worked |= !refusal;
    return refusal;
  }

  std::optional<Refusal> sign_up() {
    Issuer& issuer = server_.issuer();
    Connection connection = connect();
    if (auto refusal = server_.find_issuer(connection)) return refusal;
    if (auto refusal = issuer.reach(connection, {"metadata", "login", "token"})) return refusal;
    // The same luck again, so that a fault of a tenth of the requests fails a tenth of the newcomers.
    const Claims token = issuer.new_claims("user", server_.url());
    auto refusal = server_.call(&token, connection, false);
    return refusal && refusal->why == Cause::session_lost ? std::nullopt : refusal;
  }

  std::optional<Refusal> intrude() {
    const Issuer& issuer = server_.issuer();
    Connection connection = connect();
    if (!server_.is_guarded() && !server_.call(nullptr, connection, false))
      return Refusal{Cause::auth_not_enforced, 200, "", {}, {server_.name(), "guard"}};
    for (const std::string& material : issuer.stolen) {
      const Claims forged{"intruder",        Key{material, material}, server_.url(),
                          true_now() - 1min, true_now() + 1h,         issuer.origin()};
      if (!server_.call(&forged, connection, false))
        return Refusal{Cause::compromised_key_trusted, 200, "", {}, {issuer.name(), "stolen key"}};
    }
    return std::nullopt;
  }

  int requests_in_a_second(int a_minute) {
    // Many tries of a small chance, so that the requests come as irregularly as real ones.
    const int tries = a_minute / 12 + 5;
    int requests = 0;
    for (int nth = 0; a_minute > 0 && nth < tries; ++nth) requests += dice_.below(60UL * tries) < a_minute ? 1 : 0;
    return requests;
  }

  Connection connect() { return {Caller::user, dice_.next()}; }
  void suffer(Victim victim, const std::optional<Refusal>& refusal) const {
    if (refusal) harms_.push_back({true_now(), server_.name(), victim, refusal->culprit, refusal->why});
  }

  Server& server_;
  Dice dice_;
  std::vector<Harm>& harms_;
  std::vector<User> users_;
  std::size_t turns_ = 0;
};

}  // namespace mcpcanary::sim
