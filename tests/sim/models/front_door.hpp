#pragma once

#include <deque>

#include "tests/sim/models/host.hpp"

namespace mcpcanary::sim {

/// What a server does to a monitor, which always calls from one address: it limits its rate, bans it, and makes it wait
/// for a cold start. Each monitor is treated as if it were the only one. Users outwait any cold start.
class FrontDoor {
 public:
  void set(Options& options) {
    options("bans", bans_);
    options("rate_limit", rate_limit_);
    options("slow_starts", slow_starts_);
  }

  std::optional<Refusal> admit(Connection& connection) {
    if (connection.caller == Caller::user) return std::nullopt;
    Visitor& visitor = visitors_[connection.caller];
    const Time now = true_now();
    if (now < visitor.banned_until) return Refusal{Cause::request_blocked, 403, "<html><h1>Access denied</h1></html>"};
    const bool asleep = visitor.requests.empty() || now > std::max(visitor.requests.back(), visitor.awake_at) + 30s;
    if (asleep && slow_starts_ > 0) {
      Dice dice(connection.luck);
      visitor.awake_at = now + (dice.chance(slow_starts_) ? dice.between(10s, 20s) : dice.between(1s, 5s));
    }
    connection.delay = std::max<Duration>(visitor.awake_at - now, 0s);
    if (count_recent(visitor.requests, 1min) <= rate_limit_ || rate_limit_ == 0) return std::nullopt;
    return Refusal{Cause::rate_limited, 429, "", {{"retry-after", "60"}}};
  }

  void note_refusal(const Connection& connection) {
    if (!bans_ || connection.caller == Caller::user) return;
    Visitor& visitor = visitors_[connection.caller];
    if (count_recent(visitor.refusals, 10min) < 5) return;
    visitor.banned_until = true_now() + 10min;
    ++visitor.bans;
  }

  int bans(Caller caller) const { return visitors_.contains(caller) ? visitors_.at(caller).bans : 0; }

 private:
  struct Visitor {
    std::deque<Time> requests;
    std::deque<Time> refusals;
    Time banned_until;
    Time awake_at;
    int bans = 0;
  };

  /// Adds the present moment, and gives how many are left within the window.
  static int count_recent(std::deque<Time>& times, Duration window) {
    times.push_back(true_now());
    while (times.front() <= true_now() - window) times.pop_front();
    return static_cast<int>(times.size());
  }

  /// Five refusals in ten minutes get an address banned for ten minutes.
  bool bans_ = false;
  /// Requests a minute, or 0 for no limit.
  int rate_limit_ = 0;
  /// If above 0, it sleeps after 30 s without a request. This percentage of its starts take 10 to 20 s, and the others
  /// 1 to 5 s.
  int slow_starts_ = 0;
  std::map<Caller, Visitor> visitors_;
};

}  // namespace mcpcanary::sim
