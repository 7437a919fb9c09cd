#pragma once

#include "base/clock.hpp"
#include "diagnosis/cause.hpp"
#include "probes/http/message.hpp"
#include "tests/sim/dice.hpp"
#include "tests/sim/scenario.hpp"

namespace mcpcanary::sim {

inline constexpr Time story_start = std::chrono::sys_days(std::chrono::year(2026) / 1 / 1);

/// The time of the models. `wall_now` is the clock of the monitor's machine, which may have been stepped.
inline Time true_now() { return story_start + VirtualClock::current()->elapsed(); }
inline void after(Duration delay, std::function<void()> step) {
  VirtualClock::current()->schedule(steady_now() + delay, std::move(step));
}

/// The part of the world that is broken.
struct Culprit {
  std::string host;
  /// Empty for the whole host.
  std::string part = {};
  /// It stands behind or between servers, and shows only as what several of them have in common.
  bool hidden = false;

  std::string name() const { return part.empty() ? host : host + " (" + part + ")"; }
};

/// Why a request failed. The model knows the cause and the culprit, and a client sees only the rest.
struct Refusal {
  Cause why;
  /// 0 if no reply comes.
  int status = 401;
  std::string words = {};
  Fields headers = {};
  Culprit culprit = {};
  /// The name of the way to fail, if a `fail` step is behind it.
  std::string way = {};

  bool calls_token_expired() const { return why == Cause::probe_token_expired || why == Cause::token_age_limited; }
};

enum class Caller { user, server, monitor, plain_monitor };

struct Connection {
  Caller caller = Caller::user;
  /// It decides which faults the connection meets, so that one caller's requests never change another's luck.
  std::uint64_t luck = 0;
  std::uint64_t requests = 0;
  /// A load balancer keeps it on one replica.
  std::optional<std::size_t> replica = {};
  /// How long the server lets the latest request wait.
  Duration delay = {};
};

http::Response reply(int status, std::string body = "", Fields headers = {});
http::Response reply(const Refusal& refusal);

/// Where on its way through a host a request can fail.
enum class Stage { arrival, guard, conversation };

/// Something that requests go to or pass through, and that can fail in any way for any share of them.
class Host {
 public:
  explicit Host(std::string name, bool hidden = false) : name_(std::move(name)), hidden_(hidden) {}
  Host(const Host&) = delete;
  Host& operator=(const Host&) = delete;
  virtual ~Host() = default;

  virtual http::Response answer(const http::Request& /*request*/, Connection& /*connection*/) { return reply(404); }
  /// Takes the options that it knows.
  virtual void set(Options& /*options*/) {}

  /// Begins a fault. docs/simulator.md lists the ways and the options.
  void fail(const std::string& way, Options& options);
  void mend() { faults_.clear(); }
  /// The newest fault that strikes a request for any of these parts. `replica` is the place of the request's replica
  /// among all, from 0 to 1.
  std::optional<Refusal> meet(const Connection& connection, std::initializer_list<std::string_view> parts = {},
                              Stage stage = Stage::arrival, double replica = 0) const;

  const std::string& name() const { return name_; }
  std::string origin() const { return "https://" + name_ + ".example"; }

  /// The address that it shares with other hosts, if any.
  const Host* address = nullptr;

 private:
  struct Fault {
    Refusal refusal;
    Stage stage;
    std::vector<std::string> parts = {};
    double share = 1;
    std::string of = "requests";
    Time from = true_now();
    Time until = Time::max();
    Duration lag = {};
  };

  std::string name_;
  bool hidden_;
  std::vector<Fault> faults_;
};

}  // namespace mcpcanary::sim
