#pragma once

#include "alerts/desk.hpp"

namespace mcpcanary {

/// Tells the monitor's own loss of network from everyone else failing at once.
class Connectivity {
 public:
  struct Party {
    std::string host;
    /// Tries it soon, outside its schedule.
    std::function<void()> poke;
    bool unreachable = false;
  };
  /// By the subject of the incident that its being unreachable would open.
  using Parties = std::map<Subject, Party>;

  explicit Connectivity(Desk& desk) : desk_(desk) {}
  void configure(Parties parties, const Cadence& cadence);
  void observe(const Subject& party, bool unreachable, const std::string& detail);
  bool lost() const { return hosts_ >= least_hosts && unreachable_ == parties_.size(); }
  /// Opens the one incident, in place of those that the same loss has opened.
  void report();

 private:
  static constexpr std::size_t least_hosts = 3;
  void poke_next();

  Desk& desk_;
  Parties parties_;
  Cadence cadence_;
  std::size_t hosts_ = 0;
  std::size_t unreachable_ = 0;
  Subject last_poked_;
  Time last_reached_{};
  int reached_in_a_row_ = 0;
  std::string example_;
};

}  // namespace mcpcanary
